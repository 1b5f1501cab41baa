//! Replies that hold nothing of an item or a request, such as `OK` and the errors.

/// A fixed reply, with its form in the text protocol and in the binary one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FixedReply {
    /// Empty if there is none.
    pub line: &'static str,
    pub(super) code: Option<BinaryStatus>,
    /// The connection can't go on afterwards.
    pub closes: bool,
}

impl FixedReply {
    pub const OK: Self = Self::new("OK", BinaryStatus::Success);
    pub const ERROR: Self = Self::new("ERROR", BinaryStatus::UnknownCommand);
    pub const BAD_FORMAT: Self = Self::text("CLIENT_ERROR bad command line format");
    pub const BAD_CHUNK: Self = Self::text("CLIENT_ERROR bad data chunk");
    pub const BAD_EXPTIME: Self = Self::text("CLIENT_ERROR invalid exptime argument");
    pub const BAD_CLASS_PAIR: Self = Self::text("BADCLASS invalid src or dst class id");
    pub const UNKNOWN_GROUP: Self = Self::new("ERROR", BinaryStatus::NotFound);
    pub const UNAUTHENTICATED: Self = Self::forbidden("CLIENT_ERROR unauthenticated");
    pub const ACCESS_DENIED: Self = Self::forbidden("CLIENT_ERROR access denied");
    /// It has a line, which is never sent, only to tell it from [`FixedReply::HANG_UP`].
    pub const QUIT: Self = Self { line: "quit", code: None, closes: true };
    /// For input that can't be the protocol at all.
    pub const HANG_UP: Self = Self { line: "", code: None, closes: true };

    pub(super) const fn new(line: &'static str, code: BinaryStatus) -> Self {
        Self { line, code: Some(code), closes: false }
    }

    /// For a command that binary doesn't have.
    pub const fn text(line: &'static str) -> Self {
        Self::new(line, BinaryStatus::Invalid)
    }

    pub const fn success(line: &'static str) -> Self {
        Self::new(line, BinaryStatus::Success)
    }

    pub const fn forbidden(line: &'static str) -> Self {
        Self::new(line, BinaryStatus::AuthError)
    }

    pub const fn closing(self) -> Self {
        Self { closes: true, ..self }
    }
}

/// The status field of a binary reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BinaryStatus {
    Success = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotNumeric = 0x06,
    AuthError = 0x20,
    AuthContinue = 0x21,
    UnknownCommand = 0x81,
    NoMemory = 0x82,
}

impl BinaryStatus {
    pub fn message(self) -> &'static str {
        match self {
            Self::Success | Self::AuthContinue => "",
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::Invalid => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotNumeric => "Non-numeric server-side value for incr or decr",
            Self::AuthError => "Auth failure.",
            Self::UnknownCommand => "Unknown command",
            Self::NoMemory => "Out of memory",
        }
    }
}
