#!/bin/sh
set -eu
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    systemctl disable --now segue-host.service segue-gateway.service segue-controller.service
fi
