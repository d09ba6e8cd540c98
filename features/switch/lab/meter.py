"""Runs beside the learning switch. It counts UDP between pairs of guests, reads its counters often,
and keeps changing both its own rules and the learned ones."""

import itertools
import json
from typing import Any

import tenant
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

LEARNED = 1
PRIORITY = 10


class Meter(tenant.Tenant):
    def start(self) -> Any:
        super().start()
        self.counts: dict[Any, int] = {}
        return hub.spawn(self.run)

    def run(self) -> None:
        # Each is a switch, a source and a destination.
        meters = json.loads(tenant.hear())
        self.await_switches(len({switch for switch, _, _ in meters}))
        for number, meter in enumerate(meters):
            self.mark(meter, 0, cookie=number + 1)
        self.read()
        tenant.say("ready")
        stop = hub.spawn(tenant.hear)
        for turn, meter in enumerate(itertools.cycle(meters)):
            if stop.dead:
                break
            self.mark(meter, turn % 61, command=ofp.OFPFC_MODIFY_STRICT)
            if turn % 9 == 0:
                self.change(
                    meter[0],
                    {"eth_dst": ("00:00:00:00:00:00", "01:00:00:00:00:00")},
                    command=ofp.OFPFC_DELETE,
                    table_id=LEARNED,
                    out_port=ofp.OFPP_ANY,
                    out_group=ofp.OFPG_ANY,
                )
                self.read()
            hub.sleep(0.04)
        self.read()
        tenant.say([self.counts[number + 1] for number in range(len(meters))])
        tenant.say(self.account)

    def mark(self, meter: Any, dscp: int, **more: Any) -> None:
        switch, source, destination = meter
        match = dict(eth_type=0x86DD, ip_proto=17, ipv6_src=source, ipv6_dst=destination)
        marking = tenant.apply(parser.OFPActionSetField(ip_dscp=dscp))
        instructions = [marking, parser.OFPInstructionGotoTable(LEARNED)]
        self.change(switch, match, priority=PRIORITY, instructions=instructions, **more)

    def read(self) -> None:
        for switch in self.switches:
            for flow in self.ask(switch, parser.OFPFlowStatsRequest).body:
                if flow.cookie:
                    self.note(flow.cookie, flow.packet_count)
            for port in self.ask(switch, parser.OFPPortStatsRequest).body:
                self.note((switch, port.port_no, "in"), port.rx_packets)
                self.note((switch, port.port_no, "out"), port.tx_packets)

    def note(self, counter: Any, count: int) -> None:
        self.account["counters_gone_back"] += count < self.counts.get(counter, 0)
        self.counts[counter] = count
