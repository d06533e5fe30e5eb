//! tests/install/debian.sh gives the real programs' output to man and to each shell.

use super::*;

const PROGRAM: Program = Program {
    name: "ebbcache-demo",
    summary: "an example",
    usage: "Usage: ebbcache-demo [OPTION...]\n       ebbcache-demo COMMAND\n\nFirst.\n.Second.",
    flags: &[&[
        ("f", "file", "FILE", "a file's path, [or] a \\"),
        ("", "kind", "NAME", "red, green, or blue[:SHADE] (red)"),
        ("n", "", "N", "a size, or a range"),
        ("q", "quiet", "", "say less"),
    ]],
    subcommands: &[("set", "KEY [--ttl N] [--json] [-- COMMAND]", "store it")],
};

fn generate(kind: &str) -> Result<Option<String>, String> {
    PROGRAM.generated(&PROGRAM.options().parse(["-q", "-q", "--generate", kind]).unwrap())
}

#[test]
fn each_kind_is_made_from_the_tables_with_their_text_escaped() {
    for (kind, line) in [
        ("man", r"\fB\&\-f, \-\-file\fR \fI\&FILE\fR"),
        ("man", r"\&a file\(aqs path, [or] a \e"),
        ("man", r"\&.Second."),
        ("man", r"\&ebbcache\-demo COMMAND"),
        ("bash", ":-f|:--file) compopt -o default; return ;;"),
        ("bash", ":--kind) words='red green blue' ;;"),
        ("bash", ":-n) return ;;"),
        ("bash", "set:*) [[ $2 == -* ]] && words='--ttl --json' || words='' ;;"),
        ("zsh", r"'*-q[say less]' \"),
        ("zsh", r"'*-f+[a file'\''s path, '\\'[or'\\'] a '\\''\\']:FILE:_files' \"),
        ("fish", "complete -c ebbcache-demo -n '__fish_seen_subcommand_from set' -l ttl -x -d ''"),
    ] {
        let text = generate(kind).unwrap().unwrap();
        assert!(text.lines().any(|found| found.trim() == line), "no {line} in\n{text}");
    }
}

#[test]
fn nothing_is_generated_unasked_or_for_an_unknown_kind() {
    assert_eq!(PROGRAM.generated(&PROGRAM.options().parse(["-q"]).unwrap()), Ok(None));
    assert!(generate("csh").unwrap_err().contains("expected man, bash, zsh or fish"));
}
