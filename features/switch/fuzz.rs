//! An OpenFlow message for the first of two linked switches, and then a frame from a guest.

use segue_switch::messages::Jack;
use segue_testkit::{
    clones::{Clones, layout},
    ip, ip4,
    openflow::*,
    packets::{frame, udp, udp4, with_extension},
    vm,
};

use crate::{Run, Target};

pub const TARGET: Target = Target { name: "openflow", seeds, start };

fn seeds() -> Vec<Vec<u8>> {
    let packets =
        [udp4(ip4(1), ip4(2), 0, 40), with_extension(&udp(ip(1), ip(2), 0, 60), 60, &[0; 6])];
    let [four, six] = packets.map(|packet| frame(vm(2).mac, vm(1).mac, &packet));
    let ipv4 = [field(5, &[8, 0]), field(10, &[17]), masked(12, &[10; 4], &[255, 0, 0, 0])];
    let (push, pop) = (vec![0, 17, 0, 8, 0x81, 0, 0, 0], vec![0, 18, 0, 8, 0, 0, 0, 0]);
    let edits = [
        set(11, &[1; 4]),
        set(16, &[0, 9]),
        push,
        set(6, &[0x10, 5]),
        output(FLOOD),
        pop,
        output(CONTROLLER),
    ];
    let discovery = [set(26, &[7; 16]), set(31, &[7; 16]), set(8, &[9]), output(TABLE)];
    let messages = [
        (Flow { goto: Some(3), flags: 3, idle_s: 1, ..Flow::new(9, &ipv4, &edits) }.add(), &four),
        (Flow::new(9, &[], &[output(IN_PORT)]).modify(), &six),
        (Flow::default().delete(), &four),
        (packet_out(1, &edits, &four), &four),
        (packet_out(CONTROLLER, &discovery, &six), &six),
        (all_flows(), &six),
        (all_ports(), &four),
        (multipart(13, &[]), &four),
        (message(2, b"echo"), &four),
        (message(9, &[0, 0, 0, 128]), &four),
    ];
    messages.map(|(message, frame)| [message, frame.clone()].concat()).into()
}

fn start() -> Run {
    let mut rig = Clones::default();
    Box::new(move |input| {
        let len = input.get(2..4).map_or(0, number) as usize;
        let Some((message, frame)) = input.split_at_checked(len).filter(|_| len >= 8) else {
            return false;
        };
        rig.reset(layout(2, &[1, 1, 2], &[[Jack(1, 8), Jack(2, 8)], [Jack(1, 9), Jack(2, 9)]]));
        rig.exchange(1, Flow::new(1, &[], &[output(8)]).add());
        rig.exchange(2, Flow::new(1, &[], &[set(4, &[2; 6]), output(FLOOD)]).add());
        let before = rig.store.clone();

        let is_refused = rig.exchange(1, message.into()).iter().any(|answer| answer[1] == 1);
        assert!(!is_refused || rig.store == before);
        assert!(before.iter().all(|(id, flow)| flow.switch == 1 || rig.store[id] == *flow));
        if frame.len() >= 14 {
            rig.send(0, 1, frame);
        }
        rig.wait(2000);
        rig.settle();
        // What has been stored can be read back, and the connection is still served.
        let listed = flow_counts(&rig.exchange(1, all_flows())).len();
        rig.start_controller(layout(2, &[], &[]), true);
        assert_eq!(rig.ensemble.rules_of(1), listed);
        !is_refused
    })
}

#[test]
fn a_damaged_openflow_message_gets_an_error_or_is_carried_out() {
    crate::tests::damage(TARGET, 10_000);
}
