//! Plots as SVG that needs no script, font or style sheet.

use super::{page::escaped, trial::Mechanism};

/// Around the area that has the data: left, right, top and bottom.
const MARGINS: [f64; 4] = [52.0, 22.0, 30.0, 42.0];

pub struct Axis {
    label: &'static str,
    range: [f64; 2],
    is_logarithmic: bool,
}

impl Axis {
    pub fn linear(label: &'static str, range: [f64; 2]) -> Self {
        Self { label, range, is_logarithmic: false }
    }

    /// The range is of powers of ten.
    pub fn logarithmic(label: &'static str, range: [f64; 2]) -> Self {
        Self { label, range, is_logarithmic: true }
    }

    /// From 0 at the low end to 1 at the high one.
    fn share(&self, value: f64) -> f64 {
        let scaled = |value: f64| if self.is_logarithmic { value.max(1e-9).log10() } else { value };
        let [low, high] = self.range.map(scaled);
        (scaled(value) - low) / (high - low)
    }

    /// Round values, and no more than about `most`.
    fn ticks(&self, most: f64) -> Vec<f64> {
        let [low, high] = self.range;
        if self.is_logarithmic {
            let [low, high] = self.range.map(|end| end.log10().round() as i32);
            return (low..=high).map(|power| 10f64.powi(power)).collect();
        }
        let least = (high - low) / most;
        let unit = 10f64.powf(least.log10().floor());
        let step = [1.0, 2.0, 5.0].map(|it| it * unit).into_iter().find(|&step| step >= least);
        let step = step.unwrap_or(10.0 * unit);
        ((low / step).ceil() as i32..=(high / step).floor() as i32)
            .map(|it| f64::from(it) * step)
            .collect()
    }
}

pub enum Mark {
    Line,
    Dots,
    Points,
    /// Shades the whole height at each point.
    Band,
}

pub struct Series {
    /// For the legend, unless it is empty.
    pub name: String,
    pub colour: &'static str,
    pub mark: Mark,
    pub points: Vec<(f64, f64)>,
}

impl Series {
    pub fn line(mechanism: Mechanism, points: Vec<(f64, f64)>) -> Self {
        Self { name: mechanism.name().into(), colour: mechanism.colour(), mark: Mark::Line, points }
    }

    fn path(&self, plot: &Plot, [width, height]: [f64; 2]) -> String {
        let place =
            |&(x, y): &(f64, f64)| [plot.x.share(x) * width, (1.0 - plot.y.share(y)) * height];
        let mut places: Vec<_> = self.points.iter().map(place).collect();
        places.dedup_by(|next, last| (next[0] - last[0]).hypot(next[1] - last[1]) < 0.8);
        let steps = places.iter().enumerate().map(|(index, [x, y])| match self.mark {
            Mark::Line if index > 0 => format!("L{x:.1} {y:.1}"),
            Mark::Band => format!("M{x:.1} 0V{height:.0}"),
            _ => format!("M{x:.1} {y:.1}h0"),
        });
        let (thickness, opacity) = match self.mark {
            Mark::Line => (2.0, 1.0),
            Mark::Dots => (2.6, 1.0),
            Mark::Points => (9.0, 1.0),
            Mark::Band => (1.6, 0.18),
        };
        format!(
            r#"<path d="{}" fill="none" stroke="{}" stroke-width="{thickness}" opacity="{opacity}" stroke-linecap="round" stroke-linejoin="round"/>"#,
            steps.collect::<String>(),
            self.colour,
        )
    }
}

pub struct Plot {
    /// It takes the place of a legend.
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

fn text([x, y]: [f64; 2], anchor: &str, more: &str, words: &str) -> String {
    format!(
        r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" {more}>{}</text>"#,
        escaped(words)
    )
}

impl Plot {
    /// With its origin at the top left of the data.
    fn draw(&self, size @ [width, height]: [f64; 2]) -> String {
        let mut parts = Vec::new();
        let number = |value: f64| ((value * 1000.0).round() / 1000.0).to_string();
        for tick in self.x.ticks(width / 50.0) {
            let x = self.x.share(tick) * width;
            parts.push(format!(r##"<path d="M{x:.1} 0V{height}" stroke="#e6e6e6"/>"##));
            parts.push(text([x, height + 16.0], "middle", "", &number(tick)));
        }
        for tick in self.y.ticks(height / 36.0) {
            let y = (1.0 - self.y.share(tick)) * height;
            parts.push(format!(r##"<path d="M0 {y:.1}H{width}" stroke="#e6e6e6"/>"##));
            parts.push(text([-6.0, y + 4.0], "end", "", &number(tick)));
        }
        parts.push(format!(r##"<path d="M0 0V{height}H{width}" fill="none" stroke="#888"/>"##));
        parts.push(text([width / 2.0, height + 34.0], "middle", "", self.x.label));
        parts.push(text(
            [-height / 2.0, -39.0],
            "middle",
            r#"transform="rotate(-90)""#,
            self.y.label,
        ));
        parts.push(text([width / 2.0, -12.0], "middle", r#"font-weight="bold""#, &self.title));

        let mut x = 0.0;
        for Series { name, colour, .. } in self.series.iter().filter(|it| !it.name.is_empty()) {
            parts.push(format!(r#"<path d="M{x} -16h14" stroke="{colour}" stroke-width="3"/>"#));
            parts.push(text([x + 19.0, -12.0], "start", "", name));
            x += 34.0 + 6.3 * name.len() as f64;
        }
        // An inner `svg` clips what lies outside the axes, but for a rim of the size of a point.
        let paths: String = self.series.iter().map(|series| series.path(self, size)).collect();
        let (width, height) = (width + 10.0, height + 10.0);
        parts.push(format!(
            r#"<svg x="-5" y="-5" width="{width}" height="{height}" viewBox="-5 -5 {width} {height}">{paths}</svg>"#
        ));
        parts.join("\n")
    }
}

/// One picture of `plots` side by side, each `width` wide.
pub fn row(plots: &[Plot], width: f64) -> String {
    let ([left, right, top, bottom], height) = (MARGINS, width.min(320.0));
    let panels = (0..).zip(plots).map(|(index, plot)| {
        let inner = plot.draw([width - left - right, height - top - bottom]);
        format!(
            r#"<g transform="translate({} {top})">{inner}</g>"#,
            f64::from(index) * width + left
        )
    });
    let (panels, width): (String, _) = (panels.collect(), width * plots.len() as f64);
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" viewBox="0 0 {width} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#333"><rect width="100%" height="100%" fill="#fff"/>{panels}</svg>"##
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_lie_on_the_axis() {
        assert_eq!(Axis::linear("", [-100.0, 500.0]).ticks(4.0), [0.0, 200.0, 400.0]);
        assert_eq!(Axis::linear("", [0.0, 27.0]).ticks(4.0), [0.0, 10.0, 20.0]);
        let powers = Axis::logarithmic("", [1.0, 100.0]);
        assert_eq!((powers.ticks(1.0), powers.share(10.0)), (vec![1.0, 10.0, 100.0], 0.5));
    }
}
