//! Cutting a dead letter to fit a message. A record that is bad must not also stop the run for being large.

use serde_json::{Map, Value};

/// A letter, as JSON, with the start of its record and a reason that says so. `None` where no part of it fits.
pub(super) fn cut_to_fit(letter: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut letter: Map<String, Value> = serde_json::from_slice(letter).ok()?;
    let mut take = |field: &str| Some(letter.get_mut(field)?.take().as_str()?.to_owned());
    let reason = take("reason")?;
    let (field, record) =
        ["record", "record_base64"].into_iter().find_map(|field| Some((field, take(field)?)))?;
    let is_text = field == "record";
    let bytes = |text: &str| if is_text { text.len() } else { text.trim_end_matches('=').len() * 3 / 4 };
    let mut room = limit;
    loop {
        // Four letters of Base64 stand for three bytes.
        let kept = &record[..record.floor_char_boundary(room - room % 4)];
        let note = format!(
            "{} (cut to fit its topic: this letter has the first {} of the record's {} bytes)",
            &reason[..reason.floor_char_boundary(room)],
            bytes(kept),
            bytes(&record)
        );
        letter.extend([("reason".into(), note.into()), (field.into(), kept.into())]);
        let cut = serde_json::to_vec(&letter).ok()?;
        if cut.len() <= limit {
            return Some(cut);
        }
        // An escape takes up to six bytes for one, so the excess does not tell how much must go.
        room = (room as u64 * limit as u64 / cut.len() as u64).checked_sub(1)? as usize;
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use mullion_model::DeadLetter;
    use mullion_model::json::RowEncoder;

    use super::*;

    fn letter(reason: &str, record: &[u8]) -> Vec<u8> {
        let letter =
            DeadLetter { step: "source".into(), reason: reason.into(), origin: None, record: record.into() };
        let mut json = Vec::new();
        RowEncoder::new(&DeadLetter::rows(&[letter])).write(0, &mut json);
        json
    }

    #[test]
    fn any_record_keeps_its_start_and_the_reason_counts_it() {
        let records = [b"plain ".to_vec(), "é\"😀".into(), vec![0, 1], vec![255, 254, 128, 7, 9]];
        for (record, limit) in
            records.iter().flat_map(|it| [500, 4099, 65_536].map(|limit| (it.repeat(50_000), limit)))
        {
            let cut = cut_to_fit(&letter("bad", &record), limit).unwrap();
            assert!(limit * 9 / 10 < cut.len() && cut.len() <= limit, "{} of {limit}", cut.len());
            let cut: Value = serde_json::from_slice(&cut).unwrap();
            let decoded = || BASE64_STANDARD.decode(cut["record_base64"].as_str().unwrap()).unwrap();
            let kept = cut["record"].as_str().map_or_else(decoded, Vec::from);
            assert!(!kept.is_empty() && record.starts_with(&kept));
            let counts = format!("the first {} of the record's {} bytes", kept.len(), record.len());
            let reason = cut["reason"].as_str().unwrap();
            assert!(reason.starts_with("bad (cut to fit") && reason.contains(&counts), "{reason}");
        }
    }

    #[test]
    fn a_long_reason_is_cut_too_and_too_little_room_is_no_endless_loop() {
        let letter = letter(&"é".repeat(5000), b"short");
        let cut: Value = serde_json::from_slice(&cut_to_fit(&letter, 1000).unwrap()).unwrap();
        assert_eq!(cut["record"], "short");
        assert_eq!(cut_to_fit(&letter, 50), None);
    }
}
