//! Every claim of docs/compatibility.md ends in a comment that names the tests which check it.

use std::fs;
use std::path::Path;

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

#[test]
fn every_claim_names_tests_that_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(root.join("docs/compatibility.md")).unwrap();
    let sources = test_sources(&root.join("src")) + &test_sources(&root.join("tests"));
    let claims = claims(&page);
    assert!(!claims.is_empty());
    for claim in claims {
        let comment = claim.split_once("<!--").and_then(|(_, rest)| rest.split_once("-->"));
        for name in comment.unwrap_or_else(|| panic!("no test for: {claim}")).0.split(',') {
            let is_defined = |word| sources.contains(&format!("{word} {}(", name.trim()));
            assert!(is_defined("fn") || is_defined("def"), "no test is named {name}");
        }
    }
}
