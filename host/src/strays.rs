//! The NICs that have no VM here. QEMU's main loop waits for each answer, so they are served all the
//! same, by ports that carry nothing.

use std::collections::HashMap;

use segue_api::{Mac, Name, Vm, report::Problem};
use segue_forwarder::{state::PortId, worker::Workers};

use crate::commands::{ClosePort, OpenStray};

pub struct Strays {
    workers: Workers,
    pub ports: HashMap<Name, PortId>,
}

impl Strays {
    pub fn new(workers: Workers) -> Self {
        Self { workers, ports: HashMap::new() }
    }

    /// Opens the port, or takes its VM from it.
    pub fn add(&mut self, name: &Name, id: PortId) {
        let nobody = Vm::new(name.clone(), Mac::default());
        self.workers.each(OpenStray(id, nobody));
        self.ports.insert(name.clone(), id);
        let problem = Problem::warning(
            "this host knows no VM of that name, so its NIC carries nothing",
            "register it with `segue vm add`; if it is registered, see that this host reaches the controller",
        );
        self.workers.problems().set("vm", name.as_str(), [problem]);
    }

    /// False if it was none. Its port stays.
    pub fn forget(&mut self, name: &Name) -> bool {
        let was_one = self.ports.remove(name).is_some();
        if was_one {
            self.workers.problems().set("vm", name.as_str(), []);
        }
        was_one
    }

    pub fn close(&mut self, name: &Name) -> bool {
        let (was_one, name) = (self.forget(name), name.clone());
        if was_one {
            self.workers.each(ClosePort(name));
        }
        was_one
    }
}
