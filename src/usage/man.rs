//! A man page, in roff.

use super::tables::{Program, spellings};

const PROGRAMS: [&str; 3] = ["ebbcache", "ebbcache-cli", "ebbcache-bench"];

/// So that roff takes none of it for a request, and a flag can be copied from the page.
fn literal(text: &str) -> String {
    let text = text.replace('\\', r"\e").replace('-', r"\-");
    let text = text.replace('\'', r"\(aq").replace('`', r"\(ga").replace('\n', "\n\\&");
    format!(r"\&{text}")
}

fn entry(term: &str, arguments: &str, help: &str) -> String {
    format!(".TP\n\\fB{}\\fR \\fI{}\\fR\n{}\n", literal(term), literal(arguments), literal(help))
}

pub fn page(program: &Program) -> String {
    let (forms, about) = program.usage.split_once("\n\n").unwrap_or((program.usage, ""));
    let mut page = format!(
        ".TH {} 1 \"\" \"ebbcache {}\" \"User Commands\"\n.nh\n.ad l\n.SH NAME\n{} \\- {}\n.SH SYNOPSIS\n",
        program.name.to_uppercase(),
        env!("CARGO_PKG_VERSION"),
        program.name,
        program.summary,
    );
    for form in forms.trim_start_matches("Usage:").lines() {
        page += &format!("{}\n.br\n", literal(form.trim()));
    }
    page += ".SH DESCRIPTION\n";
    let paragraphs: Vec<String> = about.trim_end().split("\n\n").map(literal).collect();
    page += &paragraphs.join("\n.PP\n");
    page += "\n.SH OPTIONS\nDefaults are in parentheses.\n";
    for flag @ (_, _, value, help) in program.all_flags() {
        page += &entry(&spellings(flag).join(", "), value, help);
    }
    if !program.subcommands.is_empty() {
        page += ".SH COMMANDS\n";
    }
    for (name, arguments, help) in program.subcommands {
        page += &entry(name, arguments, help);
    }
    page += ".SH \"SEE ALSO\"\n";
    for other in PROGRAMS.into_iter().filter(|&other| other != program.name) {
        page += &format!(".BR {} (1),\n", literal(other));
    }
    page + "and the manual in /usr/share/doc/ebbcache.\n"
}
