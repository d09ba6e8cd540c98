//! The errors that a switch sends (section 7.4.4).

/// Type and code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault(pub u16, pub u16);

impl Fault {
    pub const INCOMPATIBLE: Self = Self(0, 0);

    pub const VERSION: Self = Self(1, 0);
    pub const TYPE: Self = Self(1, 1);
    pub const MULTIPART: Self = Self(1, 2);
    pub const EXPERIMENTER: Self = Self(1, 3);
    pub const LEN: Self = Self(1, 6);
    pub const BUFFER_UNKNOWN: Self = Self(1, 8);
    pub const TABLE: Self = Self(1, 9);
    pub const PORT: Self = Self(1, 11);
    pub const PACKET: Self = Self(1, 12);
    pub const MULTIPART_OVERFLOW: Self = Self(1, 13);

    pub const ACTION_TYPE: Self = Self(2, 0);
    pub const ACTION_LEN: Self = Self(2, 1);
    pub const ACTION_EXPERIMENTER: Self = Self(2, 2);
    pub const ACTION_PORT: Self = Self(2, 4);
    pub const ACTION_ARGUMENT: Self = Self(2, 5);
    pub const ACTIONS_TOO_MANY: Self = Self(2, 7);
    pub const ACTION_INCONSISTENT: Self = Self(2, 10);
    pub const SET_TYPE: Self = Self(2, 13);
    pub const SET_LEN: Self = Self(2, 14);
    pub const SET_ARGUMENT: Self = Self(2, 15);

    pub const INSTRUCTION_UNKNOWN: Self = Self(3, 0);
    pub const INSTRUCTION_UNSUPPORTED: Self = Self(3, 1);
    pub const GOTO_TABLE: Self = Self(3, 2);
    pub const INSTRUCTION_EXPERIMENTER: Self = Self(3, 5);
    pub const INSTRUCTION_LEN: Self = Self(3, 7);

    pub const MATCH_TYPE: Self = Self(4, 0);
    pub const MATCH_LEN: Self = Self(4, 1);
    pub const MATCH_WILDCARDS: Self = Self(4, 5);
    pub const MATCH_FIELD: Self = Self(4, 6);
    pub const MATCH_VALUE: Self = Self(4, 7);
    pub const MATCH_MASK: Self = Self(4, 8);
    pub const MATCH_PREREQUISITE: Self = Self(4, 9);
    pub const MATCH_DUPLICATE: Self = Self(4, 10);

    pub const TABLE_FULL: Self = Self(5, 1);
    pub const FLOW_TABLE: Self = Self(5, 2);
    pub const OVERLAP: Self = Self(5, 3);
    pub const FLOW_COMMAND: Self = Self(5, 6);
    pub const FLOW_FLAGS: Self = Self(5, 7);

    pub const CONFIG_FLAGS: Self = Self(10, 0);
    pub const TABLE_FEATURES_FIXED: Self = Self(13, 5);
}
