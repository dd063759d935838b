//! Configuring.

use mullion_model::operator::{AggregateCalls, Limits, StateId};
use mullion_model::{Blobs, DataType, Field, Schema};
use mullion_sandbox::SetupError;
use serde_json::{Value, json};

use crate::rig::{Input, configure, finish, floats, guest, ints};

fn refusal(settings: Value) -> (Option<String>, String) {
    let SetupError { setting, error, .. } =
        configure(&guest("add"), settings, Limits::default()).unwrap_err();
    (setting, error.to_string())
}

#[test]
fn an_unknown_setting_suggests_the_nearest() {
    let message = "`test-aggregate` has no setting `feild`\n  help: did you mean `field`?";
    assert_eq!(refusal(json!({ "feild": "value" })), (Some("feild".into()), message.into()));
}

#[test]
fn a_missing_column_blames_the_setting_that_names_it() {
    let message =
        "`test-aggregate` reads the column `valeu`, which its input lacks\n  help: did you mean `value`?";
    assert_eq!(refusal(json!({ "field": "valeu" })), (Some("field".into()), message.into()));
}

#[test]
fn the_guests_own_refusal_is_passed_on() {
    assert_eq!(refusal(json!({ "mischief": "error", "call": "configure" })), (None, "poisoned".into()));
}

#[test]
fn only_an_int_may_stand_in_for_a_float() {
    for data_type in DataType::ALL {
        let input: Schema = [Field::new("value", data_type)].into_iter().collect();
        let outcome =
            guest("add").configure(&Default::default(), &input, &Schema::default(), Limits::default());
        let expected = (!matches!(data_type, DataType::Int | DataType::Float))
            .then(|| format!("`test-aggregate` reads `value` as float, but it is {data_type}"));
        assert_eq!(outcome.err().map(|refusal| refusal.error.message), expected);
    }
}

#[test]
fn state_goes_to_a_later_version_and_back() {
    let operator = |settings| configure(&guest("add"), settings, Limits::default()).unwrap();
    let (old, new) = (operator(json!({})), operator(json!({ "state_version": 2, "migrates_from": [1] })));
    let first = StateId { name: "total".into(), version: 1, fingerprint: 0 };
    assert_eq!(old.description().state.as_ref(), Some(&first));
    assert_eq!(new.description().migrates_from, std::slice::from_ref(&first));

    let (mut old, mut new) = (old.instance(), new.instance());
    let state = old.add(Input::new(&[2.0, 3.0]).selection(), &[0, 0], &Blobs::from_iter([[]])).unwrap();
    assert!(finish(&mut new, state.clone()).is_err());
    let migrated = new.migrate(&first, &state).unwrap();
    assert_eq!(new.migrate_back(&first, &migrated).unwrap(), state);
    assert_eq!(finish(&mut new, migrated).unwrap(), [ints(&[2]), floats(&[5.0])]);
}
