//! What a program declares.

/// Short name, long name, the value's name if it takes one, and help.
///
/// A value named `FILE` is completed as a path. If the help ends in a list of single words, as in
/// `a, b or c (a)`, they are its completions.
pub type Flag<'a> = (&'a str, &'a str, &'a str, &'a str);

/// Name, arguments and help. The arguments declare its flags, as `[--name]` or `[--name VALUE]`.
pub type Subcommand<'a> = (&'a str, &'a str, &'a str);

const GENERATE: Flag =
    ("", "generate", "KIND", "print the manual page or completions: man, bash, zsh or fish");

/// What a program's help, manual page and completions are made from.
pub struct Program<'a> {
    /// As it is typed.
    pub name: &'a str,
    /// A few words in lower case, for `apropos`.
    pub summary: &'a str,
    /// The top of `--help`: `Usage:` with one form a line, and then paragraphs.
    pub usage: &'a str,
    /// In groups, so that programs can share one.
    pub flags: &'a [&'a [Flag<'a>]],
    /// Empty if it has none.
    pub subcommands: &'a [Subcommand<'a>],
}

impl<'a> Program<'a> {
    pub(super) fn all_flags(&self) -> impl Iterator<Item = Flag<'a>> {
        self.flags.iter().copied().flatten().copied().chain([GENERATE])
    }
}

/// With their dashes.
pub fn spellings((short, long, ..): Flag) -> Vec<String> {
    let named = [("-", short), ("--", long)].into_iter().filter(|(_, name)| !name.is_empty());
    named.map(|(dashes, name)| format!("{dashes}{name}")).collect()
}

pub fn flags_of<'a>((_, arguments, _): Subcommand<'a>) -> impl Iterator<Item = Flag<'a>> {
    arguments.split("[--").skip(1).filter_map(|rest| {
        let declared = rest.split(']').next()?;
        let (long, value) = declared.split_once(' ').unwrap_or((declared, ""));
        (!long.is_empty()).then_some(("", long, value, ""))
    })
}
