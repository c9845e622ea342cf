use arbitrary::Unstructured;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::*;
use crate::series::Operation;

const NOW: Timestamp = Timestamp(7_654_321);

fn read(text: impl AsRef<[u8]>, precision: &str) -> Result<String, String> {
    let (points, rejections) =
        parse(text.as_ref(), precision.parse()?, NOW).map_err(|error| error.to_string())?;
    if rejections.is_empty() { Ok(render(&points).unwrap()) } else { Err(rejections.to_string()) }
}

#[test]
fn every_type_and_escape_is_read() {
    for (written, understood) in [
        ("m f=1,i=-2i,u=3u,s=\"x\",b=T 5", "m f=1.0,i=-2i,u=3u,s=\"x\",b=true 5"),
        ("m f=-.5e2,u=18446744073709551615u -5", "m f=-50.0,u=18446744073709551615u -5"),
        (r"a\ b\,c=d,t\==x\ y\,z f\ g=f 1", r"a\ b\,c=d,t\==x\ y\,z f\ g=false 1"),
        (r"m,path=C:\dir\\x f=1 1", r"m,path=C:\dir\\x f=1.0 1"),
        (r#"m s="a \"b\", c=\\ \d" 1"#, r#"m s="a \"b\", c=\\ \\d" 1"#),
        ("m s=\"two\r\nlines\" 1", "m s=\"two\r\nlines\" 1"),
        ("  \"m\",é=ü   f=1,f=2   1 \t", "\"m\",é=ü f=2.0 1"),
        ("m f=1", "m f=1.0 7654321000"),
    ] {
        assert_eq!(read(written, "n").unwrap().trim_end(), understood);
    }
    assert_eq!(read("m f=1 2\nm f=1", "s").unwrap(), "m f=1.0 2000000000\nm f=1.0 7000000000\n");
}

#[test]
fn a_body_reads_the_same_however_it_was_saved() {
    let clean = "m,t=a f=1.5 1\nm,t=b f=2.5 2\n";
    let windows = format!("\u{feff}# a comment\r\n\r\n{}", clean.replace('\n', "\r\n"));
    let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for body in [windows.as_bytes(), &wide, clean.replace('\n', "\r").as_bytes()] {
        assert_eq!(read(body, "n").unwrap(), clean);
    }
    assert!(read(&wide[2..], "n").is_err(), "UTF-16 without its mark is not guessed at");
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (line, cause) in [
        ("m", "missing fields"),
        (",t=a f=1", "missing measurement"),
        ("m,t f=1", "missing tag value"),
        ("m,=a f=1", "missing tag key"),
        ("m,t=a=b f=1", "invalid tag format"),
        ("m,t=a,t=b f=1", "duplicate tags"),
        ("m f", "invalid field format"),
        ("m f=1,", "invalid field format"),
        ("m f=", "missing field value"),
        ("m f=1.2.3", "invalid number"),
        ("m f=1e999", "invalid number"),
        ("m f=-inf", "invalid number"),
        ("m f=NaN", "double quotes"),
        ("m g=9223372036854775808i", "out-of-range integer"),
        ("m g=-1u", "out-of-range unsigned"),
        ("m g=\"open", "unbalanced quotes"),
        ("m g=\"a\"b", "closing quote"),
        ("m f=1 soon", "bad timestamp"),
        ("m f=1 1 2", "follows the timestamp"),
        ("m f=1 9223372037", "outside range"),
        ("m Time=1", "reserved"),
        ("sqlite_master f=1", "cannot start with sqlite_"),
        ("a\0b f=1", "control character"),
    ] {
        let error = read(format!("m f=1,s=\"a\nb\"\r\n# note\n{line}"), "s").unwrap_err();
        assert!(error.starts_with("line 4: ") && error.contains(cause), "{line}: {error}");
    }
    assert!(read("m f=1", "d").unwrap_err().contains("invalid precision"));
}

#[test]
fn a_bad_line_takes_no_other_with_it_and_leaves_nothing_behind() {
    let bad_lines: [&[u8]; 8] = [
        b"m,new=tag g=1,h= 1",
        b"other g=1 soon",
        b"m s=\"never closed 1",
        b"m s=\"caf\xe9\" 1",
        b"m,t=\xff\xfe g=1 1",
        b"m s=\"text\nm f=9 9\n\" soon",
        b"m,t s=\"text\nm f=9 9\n\",u=\"\nm f=8 8\n\" 1",
        b",",
    ];
    for bad in bad_lines {
        let body = [b"m f=1 1\n# caf\xe9\n", bad, b"\nm f=2 2\nm s=\"x\" 3"].concat();
        let (points, rejections) = parse(&body, Precision::default(), NOW).unwrap();
        let said = rejections.to_string();
        assert!(
            said.starts_with("line 3: unable to parse") && said.ends_with("dropped=1"),
            "{said}"
        );
        assert_eq!(render(&points).unwrap(), "m f=1.0 1\nm f=2.0 2\nm s=\"x\" 3\n", "{said}");
        assert_eq!(Vec::from_iter(points.sections.iter().map(|it| it.columns.len())), [2]);
    }
    let many = read("bad\n".repeat(250), "n").unwrap_err();
    assert!(many.ends_with("missing fields\nand 150 more lines dropped=250"), "{many}");
}

#[test]
fn no_text_and_no_encoding_panics_and_what_is_read_can_be_read_again() {
    let pieces =
        ["m", ",", " ", "=", "\\", "\"", "1", "i", "u", "t", "é", "\n", "-", " f=1", ",t=a"];
    let mut generator = ChaCha8Rng::seed_from_u64(6);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut bytes = [0; 64];
        generator.fill_bytes(&mut bytes);
        let mut draws = Unstructured::new(&bytes);
        let length = draws.int_in_range(1..=7).unwrap();
        let text: String = (0..length).map(|_| *draws.choose(&pieces).unwrap()).collect();
        let (points, _) = parse(text.as_bytes(), Precision::default(), NOW).unwrap();
        let rendered = render(&points).unwrap();
        assert_eq!(read(&rendered, "n").as_ref(), Ok(&rendered), "{text:?}");
        accepted += usize::from(!points.is_empty());

        let mut encoded = Vec::new();
        Operation::Write(points).encode_into(&mut encoded);
        *draws.choose_iter(encoded.iter_mut()).unwrap() = draws.arbitrary().unwrap();
        if let Ok(Operation::Write(damaged)) = Operation::decode(&encoded.into()) {
            let _either_way = render(&damaged);
        }
    }
    assert!(accepted > 200, "{accepted}");
}
