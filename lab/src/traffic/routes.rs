//! The rest of the Internet: a BGP speaker that gives a router a table, and changes it on request.

use std::{
    io::{self, BufWriter, Write},
    net::{IpAddr, Ipv4Addr, TcpStream},
    path::PathBuf,
    thread::{self, sleep},
    time::Duration,
};

use ipnet::IpNet;
use segue_testkit::bgp::{self, Table};
use serde::{Deserialize, Serialize};

use crate::wait_until;

/// Between UPDATEs, while the table churns.
const CHURN_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Serialize, Deserialize)]
pub struct Feed {
    pub to: IpAddr,
    pub number: u8,
    pub next_hops: [IpAddr; 2],
    pub prefixes: u32,
    /// One of each family, IPv6 first, that is never withdrawn.
    pub steady: [IpNet; 2],
    /// The table churns while this file exists.
    pub churn: PathBuf,
}

impl Feed {
    pub const ASN: u32 = 64999;

    pub fn run(self) -> anyhow::Result<()> {
        let stream = wait_until("the router listens", 20, || {
            self.greet().map_or(Ok(None), |it| Ok(Some(it)))
        })?;
        let mut heard = stream.try_clone()?;
        thread::spawn(move || io::copy(&mut heard, &mut io::sink()));
        let table = Table { number: self.number, asn: Self::ASN, next_hops: self.next_hops };
        let (mut writer, mut random) =
            (BufWriter::new(stream), fastrand::Rng::with_seed(self.number.into()));
        for (prefix, next_hop) in self.steady.into_iter().zip(self.next_hops) {
            writer.write_all(&bgp::announce(&[prefix], next_hop, &bgp::path(&[Self::ASN])))?;
        }
        let groups = self.prefixes / Table::GROUP;
        (0..groups).try_for_each(|group| writer.write_all(&table.announce(group, &mut random)))?;
        loop {
            writer.flush()?;
            if self.churn.exists() {
                writer.write_all(&table.churn(groups, &mut random))?;
                sleep(CHURN_INTERVAL);
            } else {
                sleep(20 * CHURN_INTERVAL);
            }
        }
    }

    /// A router that is still starting may take the connection and close it.
    fn greet(&self) -> io::Result<TcpStream> {
        let mut stream = TcpStream::connect((self.to, 179))?;
        let id = Ipv4Addr::new(192, 0, 2, 99);
        stream.write_all(&bgp::open(Self::ASN, 0, id, &bgp::capabilities(Self::ASN)))?;
        let mut header = [0; 19];
        io::Read::read_exact(&mut stream, &mut header)?;
        match header[18] {
            1 => stream.write_all(&bgp::keepalive()).map(|()| stream),
            _ => Err(io::ErrorKind::ConnectionRefused.into()),
        }
    }
}
