//! What the lab's comparison with Linux cannot show: time, changes of the rules, and the deliberate differences.

use super::*;

#[test]
fn a_change_ends_a_connection_even_if_the_guest_may_send_anything() {
    for pair @ [guest, peer] in pairs() {
        let mut nic = server();
        shake_hands(&mut nic, pair);
        assert_eq!(nic.judge(Ingress, &udp(peer, guest, 1)), "passes");
        nic.change(group("web", r#"[{"protocol": "udp"}]"#, "null"));
        assert_eq!(
            nic.judge(Egress, &segment(ACK, 501, 1).between(guest, peer)),
            "connection-ended"
        );
        assert_eq!(
            nic.judge(Ingress, &segment(ACK, 1, 501).between(peer, guest)),
            "connection-ended"
        );
        let quoted = segment(ACK, 501, 1).between(guest, peer);
        assert_eq!(nic.judge(Ingress, &error_about(&quoted, peer.ip())), "no-rule");
        assert_eq!(nic.judge(Ingress, &segment(SYN, 9, 0).between(peer, guest)), "no-rule");
        assert_eq!(nic.judge(Egress, &udp(guest, peer, 1)), "passes", "another rule allows that");
        assert_eq!(
            nic.judge(Egress, &segment(SYN, 9, 0).between(guest, peer)),
            "passes",
            "a connection of the guest's own"
        );
    }
}

#[test]
fn a_connection_from_before_the_groups_goes_on_only_if_they_allow_it() {
    for [guest, peer] in pairs() {
        let (mut nic, data) = (server(), segment(ACK, 5, 9));
        assert_eq!(nic.judge(Egress, &data.between(guest, peer)), "passes");
        assert_eq!(nic.judge(Egress, &data.between(on(guest, 22), peer)), "no-rule");
        assert_eq!(nic.judge(Egress, &data.between(on(guest, 50_000), on(peer, 443))), "passes");
        assert_eq!(nic.judge(Ingress, &data.between(on(peer, 443), on(guest, 50_001))), "no-rule");
        nic.change(group("web", "[]", "null"));
        assert_eq!(nic.judge(Egress, &data.between(guest, peer)), "connection-ended");
    }
}

#[test]
fn each_kind_of_connection_is_forgotten_after_its_time() {
    for [guest, peer] in pairs() {
        let (own, [request, reply]) =
            (on(guest, 5000), if guest.is_ipv4() { [8, 0] } else { [128, 129] });
        let datagrams = [udp(own, peer, 1), udp(peer, own, 1)];
        let pings = [
            icmp(guest.ip(), peer.ip(), request, 1, &[]),
            icmp(peer.ip(), guest.ip(), reply, 1, &[]),
        ];
        let tunnel =
            [raw(guest.ip(), peer.ip(), 50, &[0; 8]), raw(peer.ip(), guest.ip(), 50, &[0; 8])];
        let tcp = [
            segment(SYN, 0, 0).between(own, peer),
            segment(SYN | ACK, 0, 1).between(peer, own),
            segment(ACK, 1, 1).between(own, peer),
            segment(ACK, 1, 1).between(peer, own),
        ];
        for (packets, count, seconds) in [
            (&datagrams[..], 1, 30),
            (&datagrams, 2, 120),
            (&pings, 1, 30),
            (&tunnel, 1, 600),
            (&tcp, 3, 432_000),
        ] {
            for (silence, verdict) in [(seconds - 1, "passes"), (seconds, "no-rule")] {
                let mut nic = server();
                for (packet, direction) in packets[..count].iter().zip([Egress, Ingress, Egress]) {
                    assert_eq!(nic.judge(direction, packet), "passes");
                }
                nic.now += silence;
                assert_eq!(
                    nic.judge(Ingress, packets.last().unwrap()),
                    verdict,
                    "after {silence} s"
                );
            }
        }
    }
}

#[test]
fn fragments_share_the_fate_of_their_first_and_cannot_overwrite_its_header() {
    for [guest, peer] in pairs() {
        let mut nic = server();
        let [allowed, denied] =
            [(guest, 1), (on(guest, 81), 2)].map(|(to, id)| fragments(&udp(peer, to, 100), id, 40));
        assert_eq!(nic.judge(Ingress, &allowed[2]), "early");
        assert_eq!(
            allowed.iter().map(|it| nic.judge(Ingress, it)).collect::<Vec<_>>(),
            ["passes"; 3]
        );
        nic.now += 3;
        assert_eq!(nic.judge(Ingress, &allowed[1]), "early", "the packet was whole");
        assert_eq!(
            denied.iter().map(|it| nic.judge(Ingress, it)).collect::<Vec<_>>(),
            ["no-rule", "early", "early"]
        );

        let syn = Segment { len: 40, ..Segment::default() }.between(peer, guest);
        assert_eq!(nic.judge(Ingress, &fragments(&syn, 3, 8)[0]), "connection-invalid");
        assert_eq!(nic.judge(Ingress, &fragments(&syn, 3, 24)[0]), "passes");
        assert_eq!(nic.judge(Ingress, &fragments(&syn, 3, 8)[1]), "connection-invalid");
    }
}

#[test]
fn an_error_passes_from_any_router_but_only_to_the_sender_of_what_it_quotes() {
    let ([guest, peer], mut nic) = (pairs()[0], server());
    let (sent, router) = (udp(guest, peer, 8), at("198.51.100.1:0").ip());
    assert_eq!(nic.judge(Ingress, &error_about(&sent, router)), "no-rule");
    nic.judge(Egress, &sent);
    assert_eq!(nic.judge(Ingress, &error_about(&sent, router)), "passes");
    assert_eq!(nic.judge(Ingress, &icmp(router, at("10.0.0.2:0").ip(), 3, 0, &sent)), "no-rule");
}
