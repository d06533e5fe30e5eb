//! A text trace's requests. Keys are numbered in the order in which they first appear.

use std::collections::HashMap;

use super::Trace;
use super::columns::{ADVICE, Column, Columns, is_header, meaning};
use super::rows::{Splitter, has_an_open_quote, lines};
use crate::request::{Form, KEY_BYTES, MOST_VALUE_BYTES, Operation, Request};

/// A server takes a larger exptime for a date.
const LONGEST_TTL: u32 = 30 * 24 * 60 * 60;

/// A `cas` needs a token that a trace does not have. Like a `replace`, it fails without its key.
const OPERATIONS: &[(&str, Operation)] = &[
    ("get", Operation::Get),
    ("gets", Operation::Get),
    ("set", Operation::Set),
    ("add", Operation::Add),
    ("replace", Operation::Replace),
    ("cas", Operation::Replace),
    ("append", Operation::Append),
    ("prepend", Operation::Prepend),
    ("delete", Operation::Delete),
    ("incr", Operation::Increment),
    ("decr", Operation::Decrement),
];
/// What other caches and web servers call them.
const SYNONYMS: &[(&str, Operation)] = &[
    ("read head", Operation::Get),
    ("write put post", Operation::Set),
    ("del remove", Operation::Delete),
];
/// How many rows after the first show whether that is a header.
const SAMPLE_ROWS: usize = 100;

struct Reader<'a> {
    columns: Columns,
    plain: &'a dyn Fn(u64) -> Request,
    numbers: HashMap<Box<str>, usize>,
    /// By number: a get of each key, with its length and form.
    keys: Vec<Request>,
    requests: Vec<Request>,
}

pub fn parse(
    text: &str,
    given: Option<&Columns>,
    plain: &dyn Fn(u64) -> Request,
) -> Result<Trace, String> {
    // Excel may name the separator in a line of its own.
    let lines = || lines(text).filter(|(_, line)| !matches!(*line, "sep=," | "sep=;"));
    let (first_number, first_line) = lines().next().ok_or("it has no requests")?;
    let is_one_column = given.is_some_and(|columns| columns.0.len() == 1);
    let mut splitter =
        if is_one_column { Splitter::new(None) } else { Splitter::for_line(first_line) };
    let owned = |(_, line)| splitter.split(line).into_iter().map(String::from).collect();
    let sample: Vec<Vec<String>> = lines().skip(1).take(SAMPLE_ROWS).map(owned).collect();
    let first = splitter.split(first_line);
    let has_header =
        is_header(&first) || given.is_some_and(|given| has_titles(&first, &sample, given));
    let is_guessed = given.is_none() && !has_header;
    let columns = match given {
        Some(columns) => Ok(columns.clone()),
        None if has_header => {
            let holds_operations = |&at: &usize| all_in(&sample, at, |it| operation(it).is_ok());
            Columns::from_header(&first, (0..first.len()).find(holds_operations))
        }
        None => Columns::by_count(first.len()),
    };
    let columns = columns.map_err(|cause| format!("line {first_number}: {cause}"))?;
    let note = match given {
        _ if !has_header => None,
        Some(_) => Some(format!("line {first_number} of the trace is taken as its header")),
        None => unused_columns(&first, &columns),
    };
    let (numbers, keys, requests) = Default::default();
    let mut reader = Reader { columns, plain, numbers, keys, requests };
    // A header comes again where files were joined.
    for (number, line) in lines().filter(|&(_, line)| !has_header || line != first_line) {
        let fields = splitter.split(line);
        let added = match fields[..] {
            [] => Ok(()),
            _ if has_an_open_quote(line) => Err("a quote is not closed on its line".into()),
            [key] if !is_one_column && key.contains([' ', '\t', ',', ';']) => Err(format!(
                "its columns are not parted as in line {first_number}; remove any title, or if \
                 each line is one key, add --trace-columns key"
            )),
            _ => reader.add(&fields),
        };
        added.map_err(|cause| match is_guessed && number == first_number {
            true => format!("line {number}: {cause}; remove any title, or {ADVICE}"),
            false => format!("line {number}: {cause}"),
        })?;
    }
    if is_guessed && reader.columns.0.len() == 2 && reader.has_times_for_keys() {
        return Err(format!("its first column could be times or keys; {ADVICE}"));
    }
    Ok(reader.finish(note))
}

/// False if there are no rows.
fn all_in(rows: &[Vec<String>], at: usize, is_so: impl Fn(&str) -> bool) -> bool {
    !rows.is_empty() && rows.iter().all(|row| row.get(at).is_some_and(|field| is_so(field)))
}

/// Whether a field names its column, or is a word that the column could not hold.
fn has_titles(fields: &[&str], below: &[Vec<String>], columns: &Columns) -> bool {
    let is_a_number_or_time = |field: &str| {
        !field.is_empty() && field.chars().all(|it| it.is_ascii_digit() || ".:-+/ TZ".contains(it))
    };
    let words = fields.iter().zip(&columns.0).enumerate();
    words.filter(|(_, (field, _))| field.starts_with(char::is_alphabetic)).any(
        |(at, (field, column))| match column {
            Column::Operation => operation(field).is_err(),
            Column::Ignored => meaning(field).is_some() || all_in(below, at, is_a_number_or_time),
            Column::Key => below.len() > 1 && all_in(below, at, |it| it.parse::<f64>().is_ok()),
            _ => true,
        },
    )
}

fn unused_columns(header: &[&str], columns: &Columns) -> Option<String> {
    let unused = header.iter().zip(&columns.0).filter(|(_, column)| **column == Column::Ignored);
    let names: Vec<_> = unused.map(|(name, _)| quoted(name)).collect();
    let advice = "--trace-columns can say what they hold";
    (!names.is_empty())
        .then(|| format!("columns of the trace that are not used: {}; {advice}", names.join(", ")))
}

fn quoted(field: &str) -> String {
    format!("{:?}", field.chars().take(40).collect::<String>())
}

fn number(field: &str, what: &str, most: u32) -> Result<u32, String> {
    // Spreadsheets write 737.0 and 7.37E+02, but 1.000 might be a thousand.
    let may_be_thousands = field.rsplit_once('.').is_some_and(|(_, end)| end == "000");
    let is_whole = |&number: &f64| number.fract() == 0.0 && (0.0..=most.into()).contains(&number);
    let number = field.parse().ok().filter(is_whole).filter(|_| !may_be_thousands);
    number
        .map(|number| number as u32)
        .ok_or_else(|| format!("the {what} {} is not a whole number up to {most}", quoted(field)))
}

fn operation(field: &str) -> Result<Operation, String> {
    let is_named = |names: &str| names.split(' ').any(|name| name.eq_ignore_ascii_case(field));
    let found = OPERATIONS.iter().chain(SYNONYMS).find(|(names, _)| is_named(names));
    found.map(|&(_, operation)| operation).ok_or_else(|| {
        let names: Vec<_> = OPERATIONS.iter().map(|(name, _)| *name).collect();
        format!("the operation {} is none of {}", quoted(field), names.join(", "))
    })
}

impl Reader<'_> {
    fn add(&mut self, fields: &[&str]) -> Result<(), String> {
        let (found, expected) = (fields.len(), self.columns.0.len());
        if found > expected {
            if !self.columns.is_twitters() {
                return Err(format!(
                    "it has {found} columns instead of {expected}; is there a title, or a stray separator?"
                ));
            }
            // Some of Twitter's keys hold commas, and are not quoted.
            let (key, rest) = fields[1..].split_at(1 + found - expected);
            return self.add(&[&[fields[0], &key.join(",")], rest].concat());
        }
        let field = |wanted| {
            let at = self.columns.0.iter().position(|&column| column == wanted)?;
            Some(fields.get(at).copied().unwrap_or(""))
        };
        let optional = |column, what, most| {
            let filled = field(column).filter(|field| !field.is_empty());
            filled.map(|field| number(field, what, most)).transpose()
        };
        let name = field(Column::Key).filter(|key| !key.is_empty()).ok_or("it has no key")?;
        let key_len = optional(Column::KeySize, "key size", u32::MAX)?;
        let key = self.numbers.get(name).copied().unwrap_or_else(|| {
            let mut plain = (self.plain)(self.keys.len() as u64);
            if let Some(len) = key_len {
                let len = u8::try_from(len).unwrap_or(u8::MAX);
                plain.key_len = len.clamp(*KEY_BYTES.start(), *KEY_BYTES.end());
            }
            self.keys.push(plain);
            self.numbers.insert(name.into(), self.keys.len() - 1);
            self.keys.len() - 1
        });
        let plain = &mut self.keys[key];
        let operation = field(Column::Operation).map_or(Ok(Operation::Get), operation)?;
        let item_len = optional(Column::ItemSize, "size", MOST_VALUE_BYTES)?;
        let value_len = optional(Column::ValueSize, "size", MOST_VALUE_BYTES)?
            .or(item_len.map(|len| len.saturating_sub(plain.key_len.into())));
        let ttl = optional(Column::Ttl, "TTL", u32::MAX)?;
        plain.form = plain.form.max(match operation {
            Operation::Increment | Operation::Decrement => Form::Counter,
            Operation::Append | Operation::Prepend => Form::Joined,
            _ => Form::Whole,
        });
        self.requests.push(Request {
            operation,
            // An empty value could not be told from one that was cut off.
            value_len: value_len.unwrap_or(plain.value_len).max(1),
            exptime: ttl.map_or(plain.exptime, |ttl| ttl.min(LONGEST_TTL)),
            ..*plain
        });
        Ok(())
    }

    /// Whether the keys are large or fractional numbers that only rise.
    fn has_times_for_keys(&self) -> bool {
        let mut times = vec![f64::NAN; self.keys.len()];
        for (name, &key) in &self.numbers {
            let time = name.parse().ok().filter(|&time| time >= 1e9 || name.contains('.'));
            times[key] = time.unwrap_or(f64::NAN);
        }
        times.len() > 1 && times.is_sorted() && self.requests.is_sorted_by_key(|each| each.key)
    }

    /// A key's form is known only after its last request.
    fn finish(mut self, note: Option<String>) -> Trace {
        for request in &mut self.requests {
            request.form = self.keys[(request.key - self.keys[0].key) as usize].form;
            // More digits would make a counter overflow.
            if matches!(request.operation, Operation::Append | Operation::Prepend)
                && request.form == Form::Counter
            {
                request.value_len = 0;
            }
        }
        Trace::Text { columns: self.columns, requests: self.requests, keys: self.keys.len(), note }
    }
}
