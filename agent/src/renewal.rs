//! Renewing the node's certificate. The controller says when that is due.

use std::{convert::Infallible, sync::Arc, time::Duration};

use segue_transport::{identity::CertificateStatus, metrics::Page};
use tokio::{sync::watch, time::timeout};

use super::{Additions, Outbox, dialler::Target};

const LONGEST_INTERVAL_S: u32 = 3600;
/// It asks this often in a certificate's life, and whenever it has joined a controller or reloaded.
const ASKS: u32 = 16;

pub async fn run(targets: watch::Receiver<Target>, outbox: Outbox) -> Infallible {
    let (mut interval_s, mut last_complaint) = (LONGEST_INTERVAL_S, None);
    loop {
        let _ =
            timeout(Duration::from_secs(interval_s.into()), outbox.check_identity.notified()).await;
        let controller = targets.borrow().0.clone();
        let Some(identity) = controller.node_identity().filter(|_| outbox.is_connected()) else {
            continue;
        };
        let mut outcome = identity.renew(&controller).await;
        if let Ok(true) = outcome {
            tracing::info!(file = %identity.renewed.display(), "renewed the certificate");
            // The old one is void once the controller has seen the new.
            outcome = identity.renew(&controller).await;
        }
        let complaint = outcome.err().map(|error| error.to_string());
        if let Some(why) = complaint.as_ref().filter(|_| complaint != last_complaint) {
            tracing::warn!("cannot renew the certificate: {why}");
        }
        last_complaint = complaint;
        let life_s = controller.certificate().map(|it| it.life_s).filter(|&life_s| life_s > 0);
        interval_s =
            life_s.map_or(LONGEST_INTERVAL_S, |it| (it / ASKS).clamp(1, LONGEST_INTERVAL_S));
    }
}

pub fn additions(targets: watch::Receiver<Target>) -> Additions {
    let metrics = move |page: &mut Page| {
        CertificateStatus::add_metrics(targets.borrow().0.certificate().as_slice(), page)
    };
    Additions { metrics: Some(Arc::new(metrics)), ..Additions::default() }
}
