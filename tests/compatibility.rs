//! A claim in the manual names the tests which check it, mostly in a comment.

use std::fs;
use std::path::Path;

const PAGES: [&str; 10] = [
    "bench.md",
    "client.md",
    "compatibility.md",
    "eviction.md",
    "memory.md",
    "operations.md",
    "protocol.md",
    "restarts.md",
    "security.md",
    "shell.md",
];

fn test_sources(folder: &Path) -> String {
    let read = |path: &Path| match path.extension().and_then(|ending| ending.to_str()) {
        _ if path.ends_with("fuzz") => String::new(),
        _ if path.is_dir() => test_sources(path),
        Some("rs" | "py") => fs::read_to_string(path).unwrap(),
        _ => String::new(),
    };
    fs::read_dir(folder).unwrap().map(|entry| read(&entry.unwrap().path())).collect()
}

/// Each item of a list and each row of a table.
fn claims(page: &str) -> Vec<&str> {
    let lists = page.split("\n\n").filter(|block| block.starts_with("- "));
    let tables = page.split("\n\n").filter(|block| block.starts_with('|'));
    let items = lists.flat_map(|list| list.split("\n- "));
    items.chain(tables.flat_map(|table| table.lines().skip(2))).collect()
}

/// A sentence in snake case.
fn looks_like_a_test(code: &str) -> bool {
    code.split('_').count() > 5
        && code.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
}

fn page(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(name)).unwrap()
}

#[test]
fn every_claim_of_compatibility_names_a_test() {
    let page = page("compatibility.md");
    let claims = claims(&page);
    assert!(!claims.is_empty());
    for claim in claims {
        assert!(claim.contains("<!--"), "no test for: {claim}");
    }
}

#[test]
fn the_tests_that_the_manual_names_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let sources = test_sources(&root.join("src")) + &test_sources(&root.join("tests"));
    for page in PAGES.map(page) {
        let comments = page.split("<!--").skip(1).map(|rest| rest.split_once("-->").unwrap().0);
        let shown = page.split('`').filter(|code| looks_like_a_test(code));
        for name in comments.flat_map(|comment| comment.split(',')).chain(shown) {
            let is_defined = |word| sources.contains(&format!("{word} {}(", name.trim()));
            assert!(is_defined("fn") || is_defined("def"), "no test is named {name}");
        }
    }
}
