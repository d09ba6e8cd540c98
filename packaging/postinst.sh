#!/bin/sh
set -eu
[ "$1" = configure ] || exit 0

# Without systemd there are no units to run, and so no need of their user.
if command -v systemd-sysusers >/dev/null; then
    systemd-sysusers segue.conf
    systemd-tmpfiles --create segue.conf
fi
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl try-restart segue-controller.service
    for unit in segue-gateway.service segue-host.service; do
        if systemctl is-active --quiet "$unit" && ! systemctl reload "$unit"; then
            echo "$unit goes on with the old version; journalctl -u $unit says why" >&2
        fi
    done
fi
