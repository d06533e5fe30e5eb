//! `get --json`, `export` and `import`.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::{check, check_errors, fake_server, json, run, start, talk};

fn objects(server: &str, line: &str) -> Vec<Value> {
    let ran = run(server, line, b"");
    ran.text().lines().map(|line| serde_json::from_str(line).expect(line)).collect()
}

/// Keys, values, flags, and whether each expires.
fn contents(server: &str) -> BTreeSet<String> {
    let row = |it: Value| json!([it["key"], it["value"], it["flags"], it["ttl"] != -1]).to_string();
    objects(server, "export").into_iter().map(row).collect()
}

#[test]
fn get_prints_a_line_of_json_for_each_key() {
    let (_server, address) = start();
    run(&address, "set 'a b' --flags 7", "one\r\n\"2\"\x1b\x7f\u{9b}é".as_bytes());
    run(&address, "set bytes --ttl 1h", b"\xff\0");
    talk(&address, "ms stale 0\n\nmd stale I\n");
    let line = "get 'a b' missing bytes stale --json";
    let (ran, mut found) = (run(&address, line, b""), objects(&address, line));
    assert!(ran.code == 1 && !ran.text().contains(['\x1b', '\x7f', '\u{9b}']), "{ran:?}");
    assert!((3000..=3600).contains(&found[2]["ttl"].take().as_i64().unwrap()));
    let expected = [
        json!({"key": "a b", "value": "one\r\n\"2\"\x1b\x7f\u{9b}é", "flags": 7, "ttl": -1}),
        json!({"key": "missing", "value": null, "flags": null, "ttl": null}),
        json!({"key": "bytes", "value_base64": "/wA=", "flags": 0, "ttl": null}),
    ];
    assert_eq!(found[..3], expected);
    let again = run(&address, "import", &ran.out);
    assert!(again.code == 0 && again.errors.contains("skipped 1 whose value is null"), "{again:?}");
}

#[test]
fn a_look_at_a_stale_item_leaves_its_refill_to_a_client() {
    let (_server, address) = start();
    talk(&address, "ms stale 1\nx\nmd stale I\n");
    check(&address, &[("export", 0, "")]);
    assert_eq!(json(&address, "get stale --json")["value"], "x");
    assert_eq!(talk(&address, "mg stale\n"), "HD X W\r\n");
}

#[test]
fn a_proxy_gives_values_without_a_ttl() {
    let proxy =
        fake_server(&[("gets", "VALUE k 3 1 9\r\nv\r\nEND\r\n"), ("touch", "NOT_FOUND\r\n")]);
    assert_eq!(
        json(&proxy, "get k --json"),
        json!({"key": "k", "value": "v", "flags": 3, "ttl": null})
    );
}

#[test]
fn an_export_imports_to_the_same_keys_and_values() {
    for (options, namespace) in [("", ""), ("--raw-keys", ""), ("--namespace n", "n:")] {
        let ((_old, old), (_new, new)) = (start(), start());
        crate::keys::fill(&old, namespace);
        run(&old, &format!("{options} set bytes --flags 4294967295"), b"\xff\r\n");
        let exported = run(&old, &format!("{options} export"), b"");
        assert_eq!(run(&new, &format!("{options} import"), &exported.out).code, 0);
        let lines = |server| {
            let dump = run(server, "dump", b"").out;
            BTreeSet::from_iter(dump.split(|&byte| byte == b'\n').map(<[u8]>::to_vec))
        };
        assert_eq!(lines(&new), lines(&old), "{options}");
    }
}

#[test]
fn an_export_takes_a_prefix_and_any_number_of_keys() {
    let (_server, address) = start();
    // More keys than are kept in memory.
    let rows = String::from_iter((0..6000).map(|n| format!("user:{n:0200},{n}\n")));
    let ran = run(&address, "import", format!("key,value\nother,1\n{rows}").as_bytes());
    assert_eq!((ran.code, &*ran.errors), (0, "ebbcache-cli: imported 6001 items\n"));
    let values = objects(&address, "export user:").into_iter().map(|it| it["value"].to_string());
    assert_eq!(BTreeSet::from_iter(values), (0..6000).map(|n| format!("\"{n}\"")).collect());
    check_errors(&address, &[("export 'user:*'", "try `export user:`")]);
}

#[test]
fn a_split_value_travels_whole() {
    let ((_old, old), (_new, new), value) = (start(), start(), vec![b'x'; 2_500_000]);
    run(&old, "--split set large --flags 3", &value);
    let exported = run(&old, "export large", b"").out;
    assert!(
        run(&new, "import", &exported).errors.contains("1 items were refused, the first in line 1")
    );
    assert_eq!(run(&new, "--split import", &exported).code, 0);
    assert!(run(&new, "export large", b"").out == exported && exported.len() > value.len());
}

#[test]
fn a_table_is_imported_however_it_was_saved() {
    let csv = "key,value,ttl,flags\né 1,\"a,\"\"b\"\"\",3600,7\nb,,,\n";
    let wide = |bytes: fn(u16) -> [u8; 2]| {
        Vec::from_iter(
            format!("\u{feff}{}", csv.replace('\n', "\r\n")).encode_utf16().flat_map(bytes),
        )
    };
    let texts = [
        csv,
        csv.trim_end(),
        &csv.replace('\n', "\r"),
        &format!("\u{feff}{csv}\u{feff}{csv}\x1a"),
        "sep=;\r\nKey;Value;TTL;Flags;;\r\n;;;;;\r\né 1;\"a,\"\"b\"\"\";3600,00;7;;\r\nb;;0;0\r\n",
        "Prices\t\n\nflags\tnote\tvalue\tkey\tttl\n7.0\tx\ta,\"b\"\té 1 \t3.6E+03\n\t\t\tb\t-1\n",
        "key, value, ttl, flags\né 1, \"a,\"\"b\"\"\" , 1h, 7\nb, \n",
        r#"{"key":"é 1","value":"a,\"b\"","ttl":3600,"flags":7}{"key":"b","value":"","ttl":null}"#,
        "{\n \"key\": \"\\u00e9 1\",\n \"value\": \"a,\\\"b\\\"\",\n \"ttl\": \"1h\", \"flags\": 7\n}\n\n{\"key\":\"b\",\"value_base64\":\"\"}",
    ];
    let expected = [r#"["b","",0,false]"#, r#"["é 1","a,\"b\"",7,true]"#].map(String::from).into();
    let (_server, address) = start();
    let wide = [wide(u16::to_le_bytes), wide(u16::to_be_bytes)];
    for file in texts.map(Vec::from).into_iter().chain(wide) {
        let ran = run(&address, "import", &file);
        assert_eq!(
            (ran.code, &contents(&address)),
            (0, &expected),
            "{ran:?}: {}",
            file.escape_ascii()
        );
        check(&address, &[("flush-all", 0, "")]);
    }
}

#[test]
fn a_value_is_stored_as_it_was_written() {
    let (_server, address) = start();
    run(&address, "import", b"key,value,ttl\r\na,\"1\r\n\r\n\"\"2\n\",45d\r\nb, 007 \r\n");
    run(&address, "import", br#"{"key": 42, "value": {"z": 1.10, "a": 12345678901234567890123}}"#);
    check(&address, &[("get a b", 0, "1\r\n\r\n\"2\n\n 007 \n")]);
    check(&address, &[("get 42", 0, r#"{"z": 1.10, "a": 12345678901234567890123}"#)]);
    assert!(json(&address, "ttl a").as_i64() > Some(44 * 86400));
}

#[test]
#[rustfmt::skip]
fn a_bad_row_is_named_by_its_line_with_how_many_were_stored() {
    let (_server, address) = start();
    let (csv, json) = ("key,value,ttl\na,\"1\n2\"\n", "\n{\"key\":\"a\",\n\"value\":1}\n");
    let long_key = format!("{:0251},v", 0);
    let cases: [(&str, &[u8], &str); 19] = [
        (csv, b"b", "it has no value"),
        (csv, b",v", "it has no key"),
        (csv, long_key.as_bytes(), "1 to 250 bytes"),
        (csv, b"b,x,1,y", "it has 4 fields"),
        (csv, b"b,v,soon", "the ttl `soon`"),
        (csv, b"b,v,3.600", "the ttl `3.600`"),
        (csv, b"b,v,60.000", "the ttl `60.000`"),
        (csv, b"b,v,-5", "the ttl `-5`"),
        (csv, b"b,\"open", "a quote is not closed"),
        (csv, b"b,\"open\nc,\"v\"", "a quote is not closed"),
        (csv, b"b,caf\xe9", "not UTF-8"),
        (json, br#"{"key":"b","value":1"#, "not a JSON object"),
        (json, br#"{"key":"b"}"#, "it has no value"),
        (json, br#"{"key":"b","value":1,"flags":4294967296}"#, "the flags"),
        (json, br#"{"key":"b","value_base64":"?"}"#, "not base64"),
        (json, br#"{"key":"new","key_base64":"/w==","value":1}"#, "differ"),
        (json, br#"{"key":["b"],"value":1}"#, "neither a string nor a number"),
        (json, br#""b""#, "not a JSON object"),
        (json, b"[1]", "jq -c"),
    ];
    for (start, row, cause) in cases {
        let after: &[u8] = if start == csv { b"\nz,1\n" } else { b"\n{\"key\":\"z\",\"value\":1}\n" };
        let ran = run(&address, "import", &[start.as_bytes(), row, after].concat());
        let is_told = ["line 4: ", cause, "; imported 1 items"].iter().all(|it| ran.errors.contains(it));
        assert!(ran.code == 2 && is_told, "{cause}: {ran:?}");
        check(&address, &[("keys", 0, "a\n"), ("flush-all", 0, "")]);
    }
    for (file, cause) in [("a,1\n", "CSV header"), ("key,value,Key\n", "two columns"), ("k\0e\0y\0", "NUL")] {
        let ran = run(&address, "import", file.as_bytes());
        assert!(ran.code == 2 && ran.errors.contains(cause), "{ran:?}");
    }
}

#[test]
fn with_add_only_missing_keys_are_stored() {
    for (out, back) in [("dump", "restore --add"), ("export", "import --add")] {
        let ((_old, old), (_new, new)) = (start(), start());
        talk(&old, "ms a 3\nold\nms b 3\nold\nms YyBk 3 b\nold\n");
        talk(&new, "ms a 3\nnew\nms YyBk 3 b\nnew\n");
        let ran = run(&new, back, &run(&old, out, b"").out);
        assert!(ran.code == 0 && ran.errors.contains("ed 1 items"), "{ran:?}");
        assert!(ran.errors.contains("2 keys were there already"), "{ran:?}");
        check(&new, &[(r"get a b 'c\x20d'", 0, "new\nold\nnew\n")]);
    }
}
