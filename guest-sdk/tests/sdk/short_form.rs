use mullion_sdk::prelude::*;
use mullion_sdk::testing::{Harness, Rows};

#[rustfmt::skip]
#[derive(Row)] struct Sale { price: f64 }
#[rustfmt::skip]
#[derive(Row)] struct Takings { revenue: f64 }

#[derive(Default, State)]
struct Total(f64);

#[rustfmt::skip]
#[operator]
impl Aggregate for Total {
    type Input = Sale;
    type Output = Takings;
    fn add(&mut self, sale: Sale) { self.0 += sale.price }
    fn merge(&mut self, other: Self) { self.0 += other.0 }
    fn finish(&self, _: &Window) -> Takings { Takings { revenue: self.0 } }
}

fn sales<const N: usize>(prices: [f64; N]) -> Rows {
    Rows::new(prices.map(|price| Sale { price }))
}

#[test]
fn an_aggregate_adds_merges_and_finishes() {
    let mut total = Harness::<Total>::new::<Sale>("{}").unwrap();
    let morning = total.add(&[], &sales([1.5, 2.0])).unwrap();
    let morning = total.add(&morning, &sales([4.0])).unwrap();
    let evening = total.add(&[], &sales([8.0])).unwrap();
    assert_eq!(total.merge(&[&[], &morning, &[], &evening]).unwrap(), 15.5_f64.to_le_bytes());
    assert_eq!(total.finish(&[&morning, &evening]).unwrap().to_vec::<Takings>()[0].revenue, 15.5);
    assert_eq!(total.finish(&[&[]]).unwrap().to_vec::<Takings>()[0].revenue, 0.0);
}

#[test]
fn it_describes_itself_from_its_crate_and_types() {
    let manifest = Harness::<Total>::manifest();
    assert_eq!((&*manifest.name, &*manifest.summary), ("mullion-sdk", "Write Mullion operators in Rust"));
    assert_eq!(manifest.settings, []);
    let total = Harness::<Total>::new::<Sale>("{}").unwrap();
    assert_eq!(total.reads(), [("price", DataType::Float)]);
    assert_eq!(total.writes(), [("revenue", DataType::Float)]);
    assert_eq!((&*total.state().name, total.state().version), ("mullion-sdk", 1));
}

#[test]
fn each_row_reaches_its_own_accumulator() {
    let mut total = Harness::<Total>::new::<Sale>("{}").unwrap();
    let before = [&[][..], &100_f64.to_le_bytes(), &7_f64.to_le_bytes()];
    let after = total.add_to_each(&before, &[1, 0, 1], &sales([1.0, 2.0, 4.0])).unwrap();
    assert_eq!(after, [2.0, 105.0, 7.0].map(f64::to_le_bytes));
}

#[test]
fn every_null_in_a_required_field_is_rejected_by_its_column() {
    #[derive(Row)]
    struct Unpriced {
        price: Option<i64>,
    }
    let mut total = Harness::<Total>::new::<Unpriced>("{}").unwrap();
    let rows = Rows::new((0..20).map(|row| Unpriced { price: (![7, 8, 19].contains(&row)).then_some(row) }));
    let rejections = total.add(&[], &rows).unwrap_err();
    assert_eq!(rejections.iter().map(|rejection| rejection.row).collect::<Vec<_>>(), [7, 8, 19]);
    assert_eq!(rejections[0].reason, "column \"price\" is null");
}

#[test]
fn damaged_state_is_an_error_and_never_misread() {
    let total = Harness::<Total>::new::<Sale>("{}").unwrap();
    for damaged in [&[0; 7][..], &[0; 9]] {
        assert!(total.merge(&[&[], damaged]).unwrap_err().message().contains("do not fit"));
        assert!(total.finish(&[damaged]).unwrap_err().message().contains("do not fit"));
    }
}

#[test]
#[should_panic(expected = "do not fit")]
fn damaged_state_is_a_fault_in_add_and_not_the_rows_rejection() {
    let _ = Harness::<Total>::new::<Sale>("{}").unwrap().add(&[0; 7], &sales([1.0]));
}

#[test]
fn a_missing_column_or_any_setting_is_refused() {
    let missing = Harness::<Total>::new::<Takings>("{}").err().unwrap();
    assert_eq!(missing.message(), "the input has no column \"price\"; it has revenue");
    assert_eq!(Harness::<Total>::new::<Sale>(r#"{"size": 1}"#).err().unwrap().setting(), Some("size"));
}
