"""A learning switch for os-ken: osken-manager examples/learning_switch.py"""

from collections import defaultdict
from typing import Any

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

# Table 0 is left for other applications' filters.
LEARNED = 1


def add(switch: Any, table: int, priority: int, instruction: Any, **fields: Any) -> None:
    match = parser.OFPMatch(**fields)
    switch.send_msg(
        parser.OFPFlowMod(
            switch, table_id=table, priority=priority, match=match, instructions=[instruction]
        )
    )


def output(port: int) -> Any:
    return parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])


class LearningSwitch(OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.ports: dict[int, dict[str, int]] = defaultdict(dict)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event: Any) -> None:
        add(event.msg.datapath, LEARNED, 0, output(ofp.OFPP_CONTROLLER))
        add(event.msg.datapath, 0, 0, parser.OFPInstructionGotoTable(LEARNED))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def missed(self, event: Any) -> None:
        switch, frame, came_by = event.msg.datapath, event.msg.data, event.msg.match["in_port"]
        destination, source = frame[:6].hex(":"), frame[6:12].hex(":")
        ports = self.ports[switch.id]
        ports[source] = came_by
        port = ports.get(destination, ofp.OFPP_FLOOD)
        if port != ofp.OFPP_FLOOD:
            add(switch, LEARNED, 1, output(port), eth_src=source, eth_dst=destination)
        actions = [parser.OFPActionOutput(port)]
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, came_by, actions, frame))
