//! Completions for bash, zsh and fish.

use super::tables::{Flag, Program, flags_of, spellings};

/// What follows a flag.
enum Value {
    Nothing,
    Anything,
    Path,
    /// Separated by spaces.
    OneOf(String),
}

fn value_of((_, _, name, help): Flag) -> Value {
    match name {
        "" => Value::Nothing,
        "FILE" => Value::Path,
        _ => choices(help).map_or(Value::Anything, Value::OneOf),
    }
}

fn choices(help: &str) -> Option<String> {
    let list = help.split(" (").next()?.rsplit(": ").next()?;
    let (others, last) = list.split_once(" or ")?;
    let words: Vec<&str> = others.trim_end_matches(',').split(", ").chain([last]).collect();
    // An optional part, as in `zipf[:EXPONENT]`, is left to the user.
    let words: Vec<&str> = words.iter().filter_map(|word| word.split('[').next()).collect();
    let is_plain = |letter: char| matches!(letter, 'a'..='z' | '0'..='9' | '_' | '-');
    words.iter().all(|word| word.chars().all(is_plain)).then(|| words.join(" "))
}

/// As one word of zsh or fish, which read a backslash alike only outside quotes.
fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\0").replace('\'', r"'\''").replace('\0', r"'\\'"))
}

fn all_spellings<'a>(flags: impl Iterator<Item = Flag<'a>>) -> String {
    flags.flat_map(spellings).collect::<Vec<_>>().join(" ")
}

fn function_name(program: &Program) -> String {
    format!("_{}", program.name.replace('-', "_"))
}

pub fn bash(program: &Program) -> String {
    let (name, function) = (program.name, function_name(program));
    let names: Vec<&str> = program.subcommands.iter().map(|subcommand| subcommand.0).collect();
    let mut cases = String::new();
    let mut add = |context: &str, flags: Vec<Flag>, words: &str| {
        for &flag in &flags {
            let action = match value_of(flag) {
                Value::Nothing => continue,
                Value::Anything => "return".into(),
                Value::Path => "compopt -o default; return".into(),
                Value::OneOf(words) => format!("words='{words}'"),
            };
            let patterns = spellings(flag).join(&format!("|{context}:"));
            cases += &format!("        {context}:{patterns}) {action} ;;\n");
        }
        let flags = all_spellings(flags.into_iter());
        cases += &format!(
            "        {context}:*) [[ $2 == -* ]] && words='{flags}' || words='{words}' ;;\n"
        );
    };
    add("", program.all_flags().collect(), &names.join(" "));
    for &subcommand in program.subcommands {
        add(subcommand.0, flags_of(subcommand).collect(), "");
    }
    let names = names.join(" ");
    format!(
        r#"{function}() {{
    local word subcommand='' words='' previous=$3
    [[ $previous == = ]] && previous=${{COMP_WORDS[COMP_CWORD - 2]}}
    for word in "${{COMP_WORDS[@]:1:COMP_CWORD - 1}}"; do
        [[ -z $subcommand && ' {names} ' == *" $word "* ]] && subcommand=$word
    done
    case $subcommand:$previous in
{cases}    esac
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$2")
}}
complete -F {function} {name}
"#
    )
}

fn zsh_specifications<'a>(flags: impl Iterator<Item = Flag<'a>>) -> String {
    let escaped = |text: &str| {
        let special = ['\\', '[', ']', ':'];
        special.iter().fold(text.to_owned(), |text, &c| text.replace(c, &format!("\\{c}")))
    };
    let mut lines = String::new();
    for flag @ (_, _, value_name, help) in flags {
        let action = match value_of(flag) {
            Value::Nothing => None,
            Value::Anything => Some(" ".into()),
            Value::Path => Some("_files".into()),
            Value::OneOf(words) => Some(format!("({words})")),
        };
        for spelling in spellings(flag) {
            let help = escaped(help);
            let specification = match &action {
                None => format!("*{spelling}[{help}]"),
                Some(action) => {
                    let joint = if spelling.starts_with("--") { '=' } else { '+' };
                    format!("*{spelling}{joint}[{help}]:{}:{action}", escaped(value_name))
                }
            };
            lines += &format!(" \\\n    {}", quoted(&specification));
        }
    }
    lines
}

pub fn zsh(program: &Program) -> String {
    let flags = zsh_specifications(program.all_flags());
    let mut script = format!("#compdef {}\n\n", program.name);
    if program.subcommands.is_empty() {
        return script + &format!("_arguments -s{flags}\n");
    }
    script += "local context state state_descr line\nlocal -A opt_args\nlocal -a subcommands=(\n";
    for (name, _, help) in program.subcommands {
        script += &format!("    {}\n", quoted(&format!("{name}:{help}")));
    }
    script += &format!(
        ")\n_arguments -s{flags} \\\n    '(-)1:command:->command' '(-)*::argument:->argument' && return\n\
         case $state:$line[1] in\ncommand:*) _describe command subcommands ;;\n"
    );
    for &subcommand in program.subcommands {
        let flags = zsh_specifications(flags_of(subcommand));
        script += &format!("*:{}) _arguments{flags} '*:argument:()' ;;\n", subcommand.0);
    }
    script + "esac\n"
}

fn fish_flag(flag @ (short, long, _, help): Flag) -> String {
    let named = [("-s", short), ("-l", long)].into_iter().filter(|(_, name)| !name.is_empty());
    let names: String = named.map(|(kind, name)| format!(" {kind} {name}")).collect();
    let value = match value_of(flag) {
        Value::Nothing => String::new(),
        Value::Anything => " -x".into(),
        Value::Path => " -r -F".into(),
        Value::OneOf(words) => format!(" -x -a '{words}'"),
    };
    format!("{names}{value} -d {}\n", quoted(help))
}

pub fn fish(program: &Program) -> String {
    let complete = format!("complete -c {}", program.name);
    let names: Vec<&str> = program.subcommands.iter().map(|subcommand| subcommand.0).collect();
    let at_top = match &names[..] {
        [] => complete.clone(),
        _ => format!("{complete} -n 'not __fish_seen_subcommand_from {}'", names.join(" ")),
    };
    let mut script = format!("{complete} -f\n");
    for flag in program.all_flags() {
        script += &format!("{at_top}{}", fish_flag(flag));
    }
    for &subcommand @ (name, _, help) in program.subcommands {
        script += &format!("{at_top} -a {name} -d {}\n", quoted(help));
        for flag in flags_of(subcommand) {
            let flag = fish_flag(flag);
            script += &format!("{complete} -n '__fish_seen_subcommand_from {name}'{flag}");
        }
    }
    script
}
