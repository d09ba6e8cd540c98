//! Has criterion report cycles per packet instead of time.

use criterion::{
    Criterion, Throughput,
    measurement::{Measurement, ValueFormatter},
};
use segue_forwarder::cpu::cycles;

pub struct Cycles;

pub fn criterion() -> Criterion<Cycles> {
    let seconds = std::time::Duration::from_secs;
    Criterion::default()
        .with_measurement(Cycles)
        .warm_up_time(seconds(1))
        .measurement_time(seconds(2))
}

impl Measurement for Cycles {
    type Intermediate = u64;
    type Value = u64;

    fn start(&self) -> u64 {
        cycles()
    }

    fn end(&self, start: u64) -> u64 {
        cycles() - start
    }

    fn add(&self, first: &u64, second: &u64) -> u64 {
        first + second
    }

    fn zero(&self) -> u64 {
        0
    }

    fn to_f64(&self, value: &u64) -> f64 {
        *value as f64
    }

    fn formatter(&self) -> &dyn ValueFormatter {
        self
    }
}

impl ValueFormatter for Cycles {
    fn scale_values(&self, _: f64, _: &mut [f64]) -> &'static str {
        "cycles"
    }

    fn scale_throughputs(
        &self,
        _: f64,
        throughput: &Throughput,
        values: &mut [f64],
    ) -> &'static str {
        if let Throughput::Elements(packets) = *throughput {
            values.iter_mut().for_each(|value| *value /= packets as f64);
        }
        "cycles/packet"
    }

    fn scale_for_machines(&self, _: &mut [f64]) -> &'static str {
        "cycles"
    }
}
