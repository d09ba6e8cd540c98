#!/bin/sh
# dhcpcd runs this at each event, and tells it of the event in its environment.
case "${reason:-}" in
BOUND | REBOOT) family=4 servers=${new_domain_name_servers:-} ;;
BOUND6 | REBOOT6) family=6 servers=${new_dhcp6_name_servers:-} ;;
*) exit 0 ;;
esac
for server in $servers; do
    echo "nameserver $server"
done >"/run/bound$family"
cat /run/bound? >/etc/resolv.conf
