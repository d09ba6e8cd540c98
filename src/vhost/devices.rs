//! Changing a port's device on the workers.

use crate::{
    state::{PortId, Ports},
    virtio::Device,
    worker::Command,
};

/// Applies a change to one device, and has the port polled. The reply is `None` if the port is closed.
pub struct ChangeDevice<F>(pub PortId, pub F);

impl<R: Send + 'static, F: FnOnce(&mut Device) -> R + Send + 'static> Command for ChangeDevice<F> {
    type Part = Ports;
    type Reply = Option<R>;

    fn run(self, ports: &mut Ports) -> Option<R> {
        let Self(id, change) = self;
        let device = &mut ports.get_mut(id)?.device;
        let result = change(device);
        device.refresh();
        // A ring that was filled before it started gets no new kick.
        ports.wake(id, std::time::Instant::now());
        Some(result)
    }
}
