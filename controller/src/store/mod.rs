//! Where the controller's state is kept: keys and JSON values, in a file or in etcd.

mod embedded;
mod etcd;

pub use self::{
    embedded::{CHECKING_THREAD, Embedded},
    etcd::{Etcd, EtcdSettings},
};

/// A value to put, or `None` to delete the key.
pub type Write = (String, Option<Vec<u8>>);

pub trait Store {
    async fn load(&mut self) -> anyhow::Result<Vec<(String, Vec<u8>)>>;

    /// Returns once all are durable. After a failure, those up to some point may be.
    async fn write(&mut self, writes: Vec<Write>) -> anyhow::Result<()>;
}
