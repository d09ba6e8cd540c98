"""The campus of the LIME paper's section 2.3. The gateway sends web traffic to a firewall, which
has any outside sender blacklisted, until the lab says to permit it."""

from typing import Any

import tenant
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

GATEWAY, FIREWALL, FORWARDER = 1, 2, 3
# The gateway's ports. Each guest's address ends in the number of its port.
INSIDE, OUTSIDE, TO_FIREWALL, TO_FORWARDER = 1, 2, 3, 4
WEB = {"eth_type": 0x0800, "ip_proto": 6, "tcp_dst": 80}


class Firewall(tenant.Tenant):
    def start(self) -> Any:
        super().start()
        return hub.spawn(self.run)

    def rule(self, switch: int, priority: int, match: dict[str, Any], *ports: int) -> None:
        outputs = tenant.apply(*map(parser.OFPActionOutput, ports))
        self.change(switch, match, priority=priority, instructions=[outputs])

    def run(self) -> None:
        self.await_switches(3)
        for port in INSIDE, OUTSIDE:
            back = {"in_port": TO_FORWARDER, "eth_type": 0x0800, "ipv4_dst": f"10.0.0.{port}"}
            self.rule(GATEWAY, 20, back, port)
        self.rule(GATEWAY, 10, WEB, TO_FIREWALL)
        self.rule(GATEWAY, 0, {}, TO_FORWARDER)
        self.rule(FORWARDER, 0, {}, ofp.OFPP_IN_PORT)
        outsider = {"eth_type": 0x0800, "ipv4_src": f"10.0.0.{OUTSIDE}"}
        self.rule(FIREWALL, 1, outsider, ofp.OFPP_CONTROLLER)
        self.settle()
        tenant.hear()
        self.rule(GATEWAY, 10, WEB, TO_FORWARDER)
        self.settle()
        tenant.hear()
        self.ask(FIREWALL, parser.OFPFlowStatsRequest)
        tenant.say(self.account)

    def settle(self) -> None:
        for switch in self.switches:
            self.ask(switch, parser.OFPBarrierRequest)
        tenant.say("done")

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event: Any) -> None:
        self.account["packet_ins"] += 1
        self.account["blacklisted"] = 1
        self.rule(GATEWAY, 100, {"eth_src": event.msg.data[6:12].hex(":")})
