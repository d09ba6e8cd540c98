//! The requests of vhost-user that a virtio-net port takes. Their layouts are rust-vmm's.

use serde::{Deserialize, Serialize};
use vhost::vhost_user::message::{
    FrontendReq, VhostUserLog, VhostUserMemory, VhostUserMemoryRegion, VhostUserMsgValidator,
    VhostUserSingleMemoryRegion, VhostUserU64, VhostUserVringAddr, VhostUserVringAddrFlags,
    VhostUserVringState,
};
use vm_memory::ByteValued;

use crate::{
    handover::Fd,
    virtio::{memory::RegionEntry, ring::Addresses},
};

/// In one table, each with a descriptor. Any more are added one by one.
pub const MAX_TABLE_REGIONS: usize = 8;
/// In a word about a ring's descriptor: the ring's index, and that no descriptor comes with it.
const INDEX_MASK: u64 = 0xff;
const NO_DESCRIPTOR: u64 = 0x100;
const MALFORMED: &str = "it is not offered, or has the wrong size or descriptors";

#[derive(Clone, Serialize, Deserialize)]
pub struct LogFile {
    pub len: u64,
    pub offset: u64,
    pub file: Fd,
}

/// Those about a ring begin with its index.
pub enum Request {
    GetFeatures,
    SetFeatures(u64),
    GetProtocolFeatures,
    SetProtocolFeatures(u64),
    GetQueueNum,
    ResetOwner,
    SetMemTable(Vec<RegionEntry>),
    GetMaxMemSlots,
    AddMemReg(RegionEntry),
    /// The region with this guest address, length and front end's address.
    RemMemReg([u64; 3]),
    /// The word with which QEMU ends its regions in post-copy. Its code is that of the last of
    /// them, or 0.
    RegionsDone,
    PostcopyAdvise,
    PostcopyListen,
    PostcopyEnd,
    SetLogBase(LogFile),
    SetVringNum(u32, u32),
    SetVringAddr(u32, Addresses),
    SetVringBase(u32, u16),
    GetVringBase(u32),
    SetVringKick(u32, Fd),
    SetVringCall(u32, Option<Fd>),
    SetVringEnable(u32, bool),
    NetSetMtu(u64),
    /// SET_OWNER; SET_VRING_ERR, for faults are in the log and the counters; and SEND_RARP, from
    /// which a routed network learns nothing.
    Moot,
}

/// The start of `body` as a message of the `vhost` crate, which must find it valid, and the rest.
fn split<T: VhostUserMsgValidator + Default>(body: &[u8]) -> Result<(T, &[u8]), &'static str> {
    let mut message = T::default();
    let (bytes, rest) = body.split_at_checked(size_of::<T>()).ok_or(MALFORMED)?;
    message.as_mut_slice().copy_from_slice(bytes);
    if message.is_valid() {
        Ok((message, rest))
    } else {
        Err("it has an address, a length or a flag that cannot be")
    }
}

fn whole<T: VhostUserMsgValidator + Default>(body: &[u8]) -> Result<T, &'static str> {
    split(body).and_then(|(message, rest)| rest.is_empty().then_some(message).ok_or(MALFORMED))
}

fn entry(region: &VhostUserMemoryRegion, file: &Fd) -> RegionEntry {
    let &VhostUserMemoryRegion { guest_phys_addr, memory_size, user_addr, mmap_offset } = region;
    RegionEntry {
        guest_address: guest_phys_addr,
        len: memory_size,
        user_address: user_addr,
        offset: mmap_offset,
        file: file.clone(),
    }
}

impl Request {
    /// Descriptors that the request has no use for are closed.
    pub fn parse(code: u32, body: &[u8], files: &[Fd]) -> Result<Self, &'static str> {
        use FrontendReq::*;
        let word = || whole::<VhostUserU64>(body).map(|word| word.value);
        let state = || whole::<VhostUserVringState>(body).map(|state| (state.index, state.num));
        let ring = || word().map(|word| ((word & INDEX_MASK) as u32, word & NO_DESCRIPTOR == 0));
        let region = || whole::<VhostUserSingleMemoryRegion>(body);
        let Ok(kind) = FrontendReq::try_from(code) else {
            return if code == 0 { word().map(|_| Self::RegionsDone) } else { Err(MALFORMED) };
        };
        Ok(match (kind, body, files) {
            (GET_FEATURES, [], _) => Self::GetFeatures,
            (SET_FEATURES, ..) => Self::SetFeatures(word()?),
            (GET_PROTOCOL_FEATURES, [], _) => Self::GetProtocolFeatures,
            (SET_PROTOCOL_FEATURES, ..) => Self::SetProtocolFeatures(word()?),
            (GET_QUEUE_NUM, [], _) => Self::GetQueueNum,
            (SET_OWNER, [], _) => Self::Moot,
            (SET_VRING_ERR | SEND_RARP, ..) => word().map(|_| Self::Moot)?,
            (RESET_OWNER, [], _) => Self::ResetOwner,
            (NET_SET_MTU, ..) => Self::NetSetMtu(word()?),
            (SET_MEM_TABLE, ..) => {
                let (head, table) = split::<VhostUserMemory>(body)?;
                let regions = table.chunks(size_of::<VhostUserMemoryRegion>());
                if [head.num_regions as usize, regions.len()] != [files.len(); 2] {
                    return Err(MALFORMED);
                }
                let entries =
                    regions.zip(files).map(|(region, file)| Ok(entry(&whole(region)?, file)));
                Self::SetMemTable(entries.collect::<Result<_, &str>>()?)
            }
            (GET_MAX_MEM_SLOTS, [], _) => Self::GetMaxMemSlots,
            (ADD_MEM_REG | REM_MEM_REG, ..) if word().is_ok() => Self::RegionsDone,
            (ADD_MEM_REG, _, [file]) => Self::AddMemReg(entry(&*region()?, file)),
            (REM_MEM_REG, ..) => region()
                .map(|it| Self::RemMemReg([it.guest_phys_addr, it.memory_size, it.user_addr]))?,
            (SET_LOG_BASE, _, [file]) => {
                let VhostUserLog { mmap_size: len, mmap_offset: offset } = whole(body)?;
                Self::SetLogBase(LogFile { len, offset, file: file.clone() })
            }
            (SET_VRING_NUM, ..) => state().map(|(index, size)| Self::SetVringNum(index, size))?,
            (SET_VRING_ADDR, ..) => {
                let VhostUserVringAddr {
                    index,
                    flags,
                    descriptor: descriptors,
                    used,
                    available,
                    log,
                } = whole(body)?;
                let log =
                    (flags & VhostUserVringAddrFlags::VHOST_VRING_F_LOG.bits() != 0).then_some(log);
                Self::SetVringAddr(index, Addresses { descriptors, available, used, log })
            }
            (SET_VRING_BASE, ..) => {
                state().map(|(index, base)| Self::SetVringBase(index, base as u16))?
            }
            (GET_VRING_BASE, ..) => Self::GetVringBase(state()?.0),
            (SET_VRING_KICK, ..) if !ring()?.1 => {
                return Err("a ring without a kick descriptor is not served");
            }
            (SET_VRING_KICK, _, [file]) => Self::SetVringKick(ring()?.0, file.clone()),
            (SET_VRING_CALL, ..) if !ring()?.1 => Self::SetVringCall(ring()?.0, None),
            (SET_VRING_CALL, _, [file]) => Self::SetVringCall(ring()?.0, Some(file.clone())),
            (SET_VRING_ENABLE, ..) => {
                state().map(|(index, is_on)| Self::SetVringEnable(index, is_on != 0))?
            }
            (POSTCOPY_ADVISE, [], _) => Self::PostcopyAdvise,
            (POSTCOPY_LISTEN, [], _) => Self::PostcopyListen,
            (POSTCOPY_END, [], _) => Self::PostcopyEnd,
            _ => return Err(MALFORMED),
        })
    }
}

/// What a request is answered with, if it has an answer of its own.
pub enum Reply {
    Bytes(Vec<u8>),
    File(Fd),
    /// A reply to ADD_MEM_REG for each, whatever the request was.
    Regions(Vec<[u64; 4]>),
}

impl Reply {
    pub fn of(message: impl ByteValued) -> Self {
        Self::Bytes(message.as_slice().into())
    }

    pub fn word(word: u64) -> Self {
        Self::of(VhostUserU64::new(word))
    }

    /// Each message's request and body, where `request` is the one that is being answered.
    pub fn messages(&self, request: u32) -> Vec<(u32, Vec<u8>)> {
        let region = |&[guest_address, len, address, offset]: &[u64; 4]| {
            let message = VhostUserSingleMemoryRegion::new(guest_address, len, address, offset);
            (FrontendReq::ADD_MEM_REG.into(), message.as_slice().into())
        };
        match self {
            Self::Bytes(body) => vec![(request, body.clone())],
            Self::File(_) => vec![(request, Vec::new())],
            Self::Regions(regions) => regions.iter().map(region).collect(),
        }
    }
}
