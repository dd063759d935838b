//! CSV and its dialects.

use fastrand::Rng;
use mullion_connectors::decode::{MessageDecoder, Messages};
use mullion_model::json::to_value;
use mullion_model::pipeline::Format;
use mullion_model::source::MAX_RECORD_BYTES;
use serde_json::{Value, json};

use crate::folder::{Folder, TEXT, assert_says, decode};

#[test]
fn dialects_give_the_same_rows() {
    for content in [
        "t,v,x\n1,a b,\n2,c,\n",
        "\n,,\nx,v,t\r\n,a b,1\r\n\r\n,,\r\n,c,2",
        "t\tv\tx,y,z,w\n1\ta b\t\n2\tc\t\n",
        "sep=;\nt;v;x\n1;a b;1,5\n2;c;\n\x1a",
        "t|v\r1|a b\r2|c\r",
        "\"t\",\"v\",\"x\ny\"\n\"1\",\"a b\",\"\"\n\"2\",\"c\",\"\"\r\n",
        "Sales report\nV\n\"May, \"\"24\"\"\",,\n\nt,v\n1,a b\n2,c",
        " T , V \n1, a b \n 2 , \"c\" \n",
    ] {
        let read = decode("in.csv", content, TEXT);
        let expected = [("1970-01-01T00:00:00.001Z", "a b"), ("1970-01-01T00:00:00.002Z", "c")];
        assert_eq!(read.rows, expected.map(|(t, v)| json!({"t": t, "v": v})), "{content:?}");
        read.assert_dead(&[]);
    }
}

#[test]
fn quotes_hold_delimiters_quotes_and_line_breaks_and_lines_are_still_counted() {
    let read =
        decode("in.csv", "t,v\n0,\"a,\"\"b\"\"\n\nc\"\n0,5\" disk\n0, spaced \nx,\"d\ne\"\n0,f\n", TEXT);
    assert_eq!(read.values(), json!(["a,\"b\"\n\nc", "5\" disk", " spaced ", "f"]));
    assert_eq!(read.lines, [2, 5, 6, 9]);
    read.assert_dead(&[(7, "field `t`")]);
    assert_eq!(read.dead[0].record, b"x,\"d\ne\"");
}

#[test]
fn a_row_needs_as_many_cells_as_the_header_and_an_empty_one_is_missing() {
    let content = "t,v\n0\n0,a,b\n0,\n0,\"\"\n";
    decode("in.csv", content, TEXT).assert_dead(&[
        (2, "1 cell where 2"),
        (3, "3 cells"),
        (4, "missing"),
        (5, "missing"),
    ]);
    let optional = decode(
        "in.csv",
        content,
        "v = { type = 'string', optional = true }\nw = { type = 'int', optional = true }",
    );
    assert_eq!(optional.rows, vec![json!({"t": "1970-01-01T00:00:00.000Z", "v": null, "w": null}); 2]);
}

#[test]
fn a_quote_that_does_not_close_costs_only_its_own_line() {
    let read = decode("in.csv", "t,v\n0,\"open\n0,a\n0,\"b\"\n0,\"c\"d\n0,\"open\n0,e\n", TEXT);
    assert_eq!(read.values(), json!(["a", "b", "e"]));
    read.assert_dead(&[(2, "cell 2 starts with a quote"), (5, "quote"), (6, "quote")]);
}

#[test]
fn the_search_for_a_closing_quote_stops_at_the_size_of_a_record() {
    let filler = format!("0,a,{}\n", "x".repeat(MAX_RECORD_BYTES / 16));
    let read = decode("in.csv", format!("t,v,x\n0,a,\"open\n{}0,a,5\"\n", filler.repeat(17)), TEXT);
    assert_eq!(read.lines, (3..=20).collect::<Vec<_>>());
    read.assert_dead(&[(2, "quote")]);
}

#[test]
fn a_header_that_does_not_fit_is_refused_before_anything_is_read() {
    for (content, why) in [
        (&b"t,value\n"[..], r#"no column for field `v`"#),
        (b"t,value\n", r#"set `from` to one of "t", "value""#),
        (b"1,a\n2,b\n", r#"the first is "1,a""#),
        (b"Sales report\n\nt,value\n", r#"one of "t", "value""#),
        (b"t,v,v\n", "more than one column"),
        (b"t,\"v\n", "quote that does not close"),
        (b"t,v\xe9\n", "not UTF-8"),
        (b"{\"t\":0,\"v\":1}\n", "looks like JSON"),
        (&[b'x'; 3 << 20], "no header"),
    ] {
        assert_says(&Folder::with("in.csv", content).refusal("in.csv", TEXT), why);
    }
}

#[test]
fn an_exact_name_wins_over_one_that_looks_alike() {
    assert_eq!(decode("in.csv", "t,V,v\n0,a,b\n", TEXT).values(), json!(["b"]));
    assert_eq!(
        decode("in.csv", "t,User ID\n0,a\n", "v = { type = 'string', from = 'user_id' }").values(),
        json!(["a"])
    );
}

#[test]
fn any_text_survives_quoting() {
    let mut rng = Rng::with_seed(1);
    let mut text = || {
        (0..rng.usize(1..12)).map(|_| rng.choice(['a', 'é', ',', '"', '\n', '\r', ' ']).unwrap()).collect()
    };
    let texts: Vec<String> = (0..5000).map(|_| text()).collect();
    let rows: String = texts.iter().map(|text| format!("\"{}\",0\r\n", text.replace('"', "\"\""))).collect();
    assert_eq!(decode("in.csv", format!("v,t\r\n{rows}"), TEXT).values(), Value::from(texts));
}

#[test]
fn noise_gives_the_same_records_at_every_chunk_size() {
    let parts = ["0,a\n", "0,\"", "\"\n", "\"", "\"\"", ",", "\n", "\r\n", " ", "0", "é"];
    for seed in 0..30 {
        let mut rng = Rng::with_seed(seed);
        let noise: String = (0..6000).map(|_| rng.choice(parts).unwrap()).collect();
        let read = decode("in.csv", format!("t,v\n{noise}"), TEXT);
        assert!(read.rows.len() > 50 && read.dead.len() > 50, "seed {seed}");
    }
}

#[test]
fn a_message_is_one_row_with_its_cells_in_the_order_of_the_fields() {
    let mut spec = Folder::new().pipeline("in", TEXT, "out").sources.remove(0);
    spec.format = Some(Format::Csv);
    let mut messages = Messages::default();
    for value in ["0,\"a\nb\"\r\n", "0,a\n0,b", "0,a,b", ""] {
        messages.push(0, None, Some(value.as_bytes()));
    }
    let decoded = MessageDecoder::new(&spec).unwrap().decode(&"topic/0".into(), &messages);
    assert_eq!(to_value(&decoded.rows, 0), json!({"t": "1970-01-01T00:00:00.000Z", "v": "a\nb"}));
    assert_eq!((decoded.rows.len, decoded.dead.len()), (1, 3));
}
