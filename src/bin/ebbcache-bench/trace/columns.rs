//! What each column of a text trace holds.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Column {
    Key,
    KeySize,
    ValueSize,
    /// Of the key and the value together.
    ItemSize,
    Operation,
    Ttl,
    Ignored,
}

/// Each has its own name first, and then what else a header may call it.
const NAMES: &[(Column, &[&str])] = &[
    (Column::Key, &["key", "keys", "cachekey", "anonymizedkey", "objid", "objectid"]),
    (Column::KeySize, &["key_size", "keylen", "keylength"]),
    (Column::ValueSize, &["size", "valuesize", "sizebytes", "bytes", "objsize", "objectsize"]),
    (Column::ItemSize, &["item_size"]),
    (Column::Operation, &["operation", "op", "command", "cmd"]),
    (Column::Ttl, &["ttl"]),
];
/// Names that count only where no other column holds the same, the likeliest first.
const OTHER_NAMES: &[(Column, &str)] = &[
    (Column::Key, "keyname keyid keyhash itemkey objectkey object obj item itemid url uri path id"),
    (Column::KeySize, "keybytes keysizebytes ksize klen nkey"),
    (
        Column::ValueSize,
        "valuebytes valuesizebytes valuelen valuelength valsize vallen valbytes vsize vlen nbytes \
         datasize databytes datalen payloadsize payloadbytes contentlength length len",
    ),
    (Column::ItemSize, "itembytes totalsize totalbytes"),
    (Column::Operation, "method verb opcode optype opname operationtype requesttype"),
    (Column::Ttl, "exptime ttls ttlsec ttlsecs ttlseconds timetolive expiresin expiry expire exp"),
];
/// What a header may call a column that a replay has no use for.
const UNUSED_NAMES: [&str; 5] = ["time", "timestamp", "ts", "client", "clientid"];
/// Those of twitter/cache-trace, with a timestamp and a client's id ignored.
const TWITTER: [Column; 7] = {
    use Column::*;
    [Ignored, Key, KeySize, ValueSize, Ignored, Operation, Ttl]
};
pub const ADVICE: &str = "name the columns, in a header or as in --trace-columns _,key,size";

#[derive(Clone, Debug, PartialEq)]
pub struct Columns(pub Vec<Column>);

/// `Value Size` and `value_size` are the same.
fn folded(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn named(name: &str) -> Option<Column> {
    let name = folded(name);
    let found = NAMES.iter().find(|(_, names)| names.iter().any(|known| folded(known) == name));
    found.map(|(column, _)| *column)
}

fn other_names() -> impl Iterator<Item = (Column, &'static str)> {
    OTHER_NAMES.iter().flat_map(|&(column, names)| names.split(' ').map(move |name| (column, name)))
}

/// By any name.
pub fn meaning(name: &str) -> Option<Column> {
    let name = folded(name);
    let other = other_names().find(|other| other.1 == name).map(|other| other.0);
    named(&name).or(other).or(UNUSED_NAMES.contains(&&*name).then_some(Column::Ignored))
}

pub fn is_header(fields: &[&str]) -> bool {
    let has_numbers = fields.iter().any(|field| field.parse::<f64>().is_ok());
    let is_only_a_word = |field: &str| field.starts_with(char::is_alphabetic) && !has_numbers;
    fields.iter().any(|field| {
        named(field) == Some(Column::Key)
            || (is_only_a_word(field) && meaning(field) == Some(Column::Key))
    })
}

impl Columns {
    /// From `--trace-columns`.
    pub fn listed(list: &str) -> Result<Columns, String> {
        let column = |name: &str| match meaning(name) {
            None if folded(name).is_empty() => Ok(Column::Ignored),
            found => found.ok_or_else(|| {
                let known: Vec<_> = NAMES.iter().map(|(_, names)| names[0]).collect();
                format!("{name:?} is none of {} and _", known.join(", "))
            }),
        };
        Columns::checked(list.split(',').map(column).collect::<Result<_, _>>()?)
    }

    /// `operations` is the position of a column that seems to hold those, whatever its name.
    pub fn from_header(fields: &[&str], operations: Option<usize>) -> Result<Columns, String> {
        let mut columns: Vec<_> = fields.iter().map(|name| named(name)).collect();
        let place = |name| fields.iter().position(|field| folded(field) == name);
        let others = other_names().map(|(column, name)| (column, place(name)));
        for (column, at) in others.chain([(Column::Operation, operations)]) {
            let is_a_size = |column| matches!(column, Column::ValueSize | Column::ItemSize);
            let is_same =
                |&other: &Column| other == column || (is_a_size(other) && is_a_size(column));
            if let Some(at) = at.filter(|_| !columns.iter().flatten().any(is_same)) {
                columns[at].get_or_insert(column);
            }
        }
        let matters = |name: &str| ["size", "len", "ttl", "expir"].iter().any(|w| name.contains(w));
        let column = |(column, name): (Option<Column>, &&str)| match column {
            None if matters(&folded(name)) => {
                Err(format!("the column {name:?} is unclear; say what it is with --trace-columns"))
            }
            found => Ok(found.unwrap_or(Column::Ignored)),
        };
        Columns::checked(columns.into_iter().zip(fields).map(column).collect::<Result<_, _>>()?)
    }

    /// For a trace without a header.
    pub fn by_count(count: usize) -> Result<Columns, String> {
        match count {
            1 => Ok(Columns(vec![Column::Key])),
            2 => Ok(Columns(vec![Column::Key, Column::ValueSize])),
            7 => Ok(Columns(TWITTER.into())),
            _ => Err(format!("it is unclear what its {count} columns hold; {ADVICE}")),
        }
    }

    pub fn is_twitters(&self) -> bool {
        self.0 == TWITTER
    }

    fn checked(columns: Vec<Column>) -> Result<Columns, String> {
        let count = |wanted: &[Column]| columns.iter().filter(|each| wanted.contains(each)).count();
        if count(&[Column::Key]) != 1 {
            Err("one column must be the key".into())
        } else if count(&[Column::ValueSize, Column::ItemSize]) > 1
            || NAMES.iter().any(|&(column, _)| count(&[column]) > 1)
        {
            Err("two columns mean the same; choose with --trace-columns".into())
        } else {
            Ok(Columns(columns))
        }
    }
}

impl fmt::Display for Columns {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = |column| NAMES.iter().find(|known| known.0 == column).map_or("_", |it| it.1[0]);
        f.write_str(&self.0.iter().copied().map(name).collect::<Vec<_>>().join(","))
    }
}
