//! Prometheus's text format, as far as gauges need it.

/// One metric, with a line for each set of labels.
pub struct Gauge<'a> {
    name: &'a str,
    help: &'a str,
    samples: String,
}

impl<'a> Gauge<'a> {
    pub fn new(name: &'a str, help: &'a str) -> Self {
        Self { name, help, samples: String::new() }
    }

    /// `labels` is empty, or comes from [`labels`].
    pub fn add(&mut self, labels: &str, value: f64) {
        self.samples += &format!("{}{labels} {value}\n", self.name);
    }

    /// Its lines, of which there are none if it has no sample.
    pub fn finish(self) -> String {
        let Self { name, help, samples } = self;
        if samples.is_empty() {
            samples
        } else {
            format!("# HELP {name} {help}\n# TYPE {name} gauge\n{samples}")
        }
    }
}

/// Names and values, as in `{host="web",source="/etc"}`.
pub fn labels(pairs: &[(&str, &str)]) -> String {
    let mut parts = Vec::new();
    for (name, value) in pairs {
        let escaped = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        parts.push(format!("{name}=\"{escaped}\""));
    }
    format!("{{{}}}", parts.join(","))
}
