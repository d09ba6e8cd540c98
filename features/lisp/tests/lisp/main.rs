//! A gateway's tunnels on a real worker, and its control plane on virtual time.

mod tunnels;
mod xtr;

use segue_testkit::{Rig, ip, scene::*};
