"""What the lab's os-ken applications share. Each hears the lab on its input, answers in JSON
lines, and keeps an account of what a tenant can notice."""

import json
import select
import sys
from collections import Counter
from typing import Any

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser


def hear() -> str:
    # Unlike a read, this lets os-ken's other threads run.
    select.select([sys.stdin], [], [])
    return sys.stdin.readline()


def say(value: Any) -> None:
    print(json.dumps(value), flush=True)


def apply(*actions: Any) -> Any:
    return parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, list(actions))


class Tenant(OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.switches: dict[int, Any] = {}
        self.account: Counter[str] = Counter()
        self.replies = hub.Queue()

    def await_switches(self, count: int) -> None:
        while len(self.switches) < count:
            hub.sleep(0.02)

    def change(self, switch: int, match: dict[str, Any], **more: Any) -> None:
        self.account["rule_changes"] += 1
        datapath = self.switches[switch]
        datapath.send_msg(parser.OFPFlowMod(datapath, match=parser.OFPMatch(**match), **more))

    def ask(self, switch: int, request: Any) -> Any:
        self.switches[switch].send_msg(request(self.switches[switch]))
        return self.replies.get(timeout=30)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, event: Any) -> None:
        self.account["reconnects"] += event.datapath.id in self.switches
        self.switches[event.datapath.id] = event.datapath

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def port_changed(self, _event: Any) -> None:
        self.account["port_events"] += 1

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def refused(self, _event: Any) -> None:
        self.account["errors"] += 1

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, _event: Any) -> None:
        self.account["packet_ins"] += 1

    @set_ev_cls(
        [
            ofp_event.EventOFPBarrierReply,
            ofp_event.EventOFPFlowStatsReply,
            ofp_event.EventOFPPortStatsReply,
        ],
        MAIN_DISPATCHER,
    )
    def answered(self, event: Any) -> None:
        self.replies.put(event.msg)
