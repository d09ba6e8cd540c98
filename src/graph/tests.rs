use std::collections::VecDeque;

use super::*;

#[derive(Default)]
struct Lists {
    input: VecDeque<u16>,
    /// How many packets the source has not finished with.
    borrowed: usize,
    staged: Vec<u16>,
    output: Vec<u16>,
}

impl State for Lists {
    type Meta = u16;
}

struct Feed;

impl Source<Lists> for Feed {
    fn poll(&mut self, batch: &mut Batch<'_, u16>, lists: &mut Lists) {
        while batch.room() > 0
            && let Some(number) = lists.input.pop_front()
        {
            lists.borrowed += 1;
            batch.push(|packet| {
                *packet.meta_mut() = number;
                if number == u16::MAX { Err(DropReason::FRAME_TOO_LONG) } else { Ok(()) }
            });
        }
    }

    fn finish(&mut self, lists: &mut Lists) {
        lists.borrowed = 0;
    }
}

crate::edges! { enum Way { Direct, Detour } }

struct Split;

impl Node<Lists> for Split {
    const NAME: &'static str = "split";
    type Next = Way;

    fn process(&mut self, packet: &mut Packet<u16>, _: &mut Lists) -> Result<Way, DropReason> {
        [Ok(Way::Detour), Ok(Way::Direct), Err(DropReason::NO_ROUTE)]
            [usize::from(packet.meta() % 3)]
    }
}

struct Pass;

impl Node<Lists> for Pass {
    const NAME: &'static str = "pass";
    type Next = Done;

    fn process(&mut self, _: &mut Packet<u16>, _: &mut Lists) -> Result<Done, DropReason> {
        Ok(Done::Done)
    }
}

struct Collect;

impl Node<Lists> for Collect {
    const NAME: &'static str = "collect";
    const FLUSHES: bool = true;
    type Next = Done;

    fn process(&mut self, packet: &mut Packet<u16>, lists: &mut Lists) -> Result<Done, DropReason> {
        lists.staged.push(*packet.meta());
        Ok(Done::Done)
    }

    fn flush(&mut self, lists: &mut Lists) {
        assert_eq!(lists.borrowed, 0, "nothing leaves that its source could give again");
        lists.output.append(&mut lists.staged);
    }
}

/// Runs `input` through a graph whose paths split and join.
fn run(input: impl Iterator<Item = u16>) -> (Vec<u16>, Vec<NodeReport>) {
    let mut builder = Builder::default();
    let (split, pass, collect) = (builder.add(Split), builder.add(Pass), builder.add(Collect));
    builder.source("feed", Feed, split.input);
    builder.wire(split, |way| match way {
        Way::Direct => collect.input,
        Way::Detour => pass.input,
    });
    builder.wire(pass, |_| collect.input);
    builder.wire(collect, |_| Target::DONE);
    let mut graph = builder.build();

    let mut lists = Lists { input: input.collect(), ..Lists::default() };
    while graph.poll(&mut lists) > 0 {}
    assert_eq!(graph.inboxes.pool().len(), VECTOR_SIZE, "every buffer is back in the pool");
    (lists.output, graph.report())
}

#[test]
fn packets_that_take_different_paths_keep_their_order() {
    let (output, _) = run(0..900);
    assert_eq!(output, (0..900).filter(|number| number % 3 != 2).collect::<Vec<_>>());
}

#[test]
fn each_node_counts_vectors_packets_cycles_and_drops() {
    let (_, report) = run((0..900).chain([u16::MAX]));
    let counts: Vec<_> =
        report.iter().map(|node| (&*node.name, node.vectors, node.packets)).collect();
    assert_eq!(
        counts,
        [("feed", 4, 901), ("split", 4, 900), ("pass", 4, 300), ("collect", 4, 600)]
    );
    assert!(report.iter().all(|node| node.cycles > 0));
    assert_eq!((report[0].drops["frame-too-long"], report[1].drops["no-route"]), (1, 300));
}

#[test]
fn a_source_of_nothing_but_drops_still_yields_after_one_vector() {
    let (_, report) = run(std::iter::repeat_n(u16::MAX, 2 * VECTOR_SIZE));
    assert_eq!((report[0].vectors, report[1].vectors), (2, 0));
}

#[test]
fn a_packet_grows_only_into_its_headroom() {
    let mut packet = Packet::<()>::default();
    assert_eq!(packet.copy_from(&[0; MAX_FRAME + 1]), Err(DropReason::FRAME_TOO_LONG));
    packet.copy_from(&[7; MAX_FRAME]).unwrap();
    assert_eq!(packet.prepend(HEADROOM).unwrap().len(), HEADROOM + MAX_FRAME);
    assert_eq!(packet.prepend(1), Err(DropReason::NO_HEADROOM));
    packet.strip(usize::MAX);
    assert!(packet.is_empty());
}
