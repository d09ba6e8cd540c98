//! The reasons for which only this crate's nodes drop a packet.

segue_forwarder::drop_reasons! {
    NO_MAPPING = "no-mapping": "The destination's LISP mapping says to drop or has no usable locator, or too many packets waited for it",
    BAD_LISP = "bad-lisp": "A LISP tunnel's length is wrong, or it has an instance or an extension",
}
