//! Debian's Apache and iperf3, in a guest.

use crate::{Lab, wait_until};

pub const PAGE_LEN: usize = 12 << 10;
/// Of the static page, in a dynamic one.
pub const MAX_COPIES: usize = 32;

/// Each file, and the Debian package that has it. `apache2-bin` starts no service.
pub const FILES: [(&str, &str); 5] = [
    ("/usr/sbin/apache2", "apache2-bin"),
    ("/usr/lib/apache2/modules/mod_mpm_worker.so", "apache2-bin"),
    ("/usr/lib/apache2/modules/mod_authz_core.so", "apache2-bin"),
    ("/usr/lib/apache2/modules/mod_include.so", "apache2-bin"),
    ("/usr/bin/iperf3", "iperf3"),
];

const APACHE: &str = "ServerName guest
LoadModule mpm_worker_module /usr/lib/apache2/modules/mod_mpm_worker.so
LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
LoadModule include_module /usr/lib/apache2/modules/mod_include.so
Listen 80
ListenBacklog 4096
User www
Group #33
PidFile /run/apache.pid
ErrorLog /tmp/apache.log
DocumentRoot /www
ServerLimit 1
StartServers 1
ThreadsPerChild 32
MaxRequestWorkers 32
Options Includes
<Files dynamic>
    SetOutputFilter INCLUDES
</Files>";

impl Lab {
    /// The lab must have [`servers`](crate::Options::servers).
    pub(crate) fn start_apache(&self, vm: &str) -> anyhow::Result<()> {
        let copy = |number| {
            format!(
                r#"<!--#if expr="%{{QUERY_STRING}} -gt {number}" --><!--#include file="static" --><!--#endif -->"#
            )
        };
        let dynamic: String = (0..MAX_COPIES).map(copy).collect();
        // A guest of this size would allow few connections that are still being opened.
        self.shell(
            vm,
            &format!(
                "mkdir /www; yes | head -c {PAGE_LEN} > /www/static; printf %s '{dynamic}' > /www/dynamic
                 echo 4096 > /proc/sys/net/ipv4/tcp_max_syn_backlog
                 echo '{APACHE}' > /etc/apache.conf
                 /usr/sbin/apache2 -f /etc/apache.conf"
            ),
        )?;
        wait_until("Apache answers", 30, || Ok(self.shell(vm, "wget -qO- 127.0.0.1/static").ok()))
            .map(drop)
    }

    /// A server whose client was interrupted may stay busy for good.
    pub(crate) fn restart_iperf(&self, vm: &str) -> anyhow::Result<()> {
        self.shell(
            vm,
            "while killall -q -KILL iperf3; do sleep 0.1; done; iperf3 --server --daemon",
        )?;
        wait_until("iperf3 listens", 30, || Ok(self.shell(vm, "netstat -ltn | grep :5201").ok()))
            .map(drop)
    }
}
