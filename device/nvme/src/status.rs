//! Status codes (section 4.6.1).

const DO_NOT_RETRY: u16 = 0x4000;
const MORE: u16 = 0x2000;

open_enum! {
    /// The status field as Linux reports it: code in bits 7:0, type in 10:8, More in 13, Do Not
    /// Retry in 14. The named errors that a retry cannot mend have Do Not Retry set.
    Status(u16) {
        SUCCESS = 0x0000,
        INVALID_OPCODE = 0x4001,
        INVALID_FIELD = 0x4002,
        DATA_TRANSFER_ERROR = 0x4004,
        INTERNAL_ERROR = 0x4006,
        ABORT_REQUESTED = 0x0007,
        INVALID_NAMESPACE = 0x400b,
        COMMAND_SEQUENCE_ERROR = 0x400c,
        INVALID_SGL_SEGMENT = 0x400d,
        INVALID_SGL_DESCRIPTOR_COUNT = 0x400e,
        DATA_SGL_LENGTH_INVALID = 0x400f,
        SGL_DESCRIPTOR_TYPE_INVALID = 0x4011,
        PRP_OFFSET_INVALID = 0x4013,
        SGL_OFFSET_INVALID = 0x4016,
        TRANSIENT_TRANSPORT_ERROR = 0x0022,
        LBA_OUT_OF_RANGE = 0x4080,
        CAPACITY_EXCEEDED = 0x4081,
        FORMAT_IN_PROGRESS = 0x0084,
        COMPLETION_QUEUE_INVALID = 0x4100,
        INVALID_QUEUE_ID = 0x4101,
        INVALID_QUEUE_SIZE = 0x4102,
        EVENT_REQUEST_LIMIT_EXCEEDED = 0x4105,
        INVALID_INTERRUPT_VECTOR = 0x4108,
        INVALID_LOG_PAGE = 0x4109,
        INVALID_FORMAT = 0x410a,
        INVALID_QUEUE_DELETION = 0x410c,
        FEATURE_NOT_SAVEABLE = 0x410d,
        FEATURE_NOT_NAMESPACE_SPECIFIC = 0x410f,
        CONNECT_INCOMPATIBLE_FORMAT = 0x4180,
        CONNECT_CONTROLLER_BUSY = 0x0181,
        CONNECT_INVALID_PARAMETERS = 0x4182,
        CONNECT_INVALID_HOST = 0x4184,
        WRITE_FAULT = 0x4280,
        UNRECOVERED_READ_ERROR = 0x4281,
        COMPARE_FAILURE = 0x4285,
    }
}

impl Status {
    /// Whether the command succeeded.
    pub fn is_success(self) -> bool {
        self == Self::SUCCESS
    }

    /// Whether type and code match, whatever the More and Do Not Retry bits say.
    pub fn is(self, other: Self) -> bool {
        (self.0 ^ other.0) & !(DO_NOT_RETRY | MORE) == 0
    }
}
