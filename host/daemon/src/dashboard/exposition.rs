//! Prometheus's text format. The `prometheus-client` crate does not escape label values, and ours are users' text.

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) type Labels<'a> = Vec<(&'static str, &'a str)>;

/// One scrape.
#[derive(Default)]
pub(super) struct Exposition<'a> {
    pub(super) text: String,
    /// On every sample.
    pub(super) common: Labels<'a>,
}

impl Exposition<'_> {
    pub(super) fn gauge<'a>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a>, f64)>,
    ) {
        self.describe(name, "gauge", help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    pub(super) fn counter<'a>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a>, f64)>,
    ) {
        self.describe(name, "counter", help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    /// Each series has a count for each of `bounds` and one for all above them, and the sum of its values.
    pub(super) fn histogram<'a>(
        &mut self,
        name: &str,
        help: &str,
        bounds: &[f64],
        series: impl IntoIterator<Item = (Labels<'a>, &'a [u64], f64)>,
    ) {
        self.describe(name, "histogram", help);
        for (labels, counts, sum) in series {
            let mut total = 0;
            for (bound, count) in bounds.iter().map(f64::to_string).chain(["+Inf".into()]).zip(counts) {
                total += count;
                self.sample(
                    &format!("{name}_bucket"),
                    &[&labels[..], &[("le", &bound)]].concat(),
                    total as f64,
                );
            }
            self.sample(&format!("{name}_sum"), &labels, sum);
            self.sample(&format!("{name}_count"), &labels, total as f64);
        }
    }

    fn describe(&mut self, name: &str, kind: &str, help: &str) {
        self.text += &format!("# HELP mullion_{name} {help}\n# TYPE mullion_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: f64) {
        let label = |(name, text): &(&str, &str)| {
            format!("{name}=\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
        };
        let labels = Vec::from_iter(self.common.iter().map(label).chain(labels.iter().map(label))).join(",");
        self.text += &format!("mullion_{name}{{{labels}}} {value}\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_end_its_sample() {
        let mut scrape = Exposition::default();
        scrape.sample("x", &[("name", "a\\\"} 1\nforged{")], 2.0);
        assert_eq!(scrape.text.strip_suffix('\n'), Some(r#"mullion_x{name="a\\\"} 1\nforged{"} 2"#));
    }
}
