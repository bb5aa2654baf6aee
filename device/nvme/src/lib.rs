//! The NVMe 1.4 wire format: commands, completions, registers and data structures.
//!
//! Both sides of the interface share these types. They hold no logic, and fields carry the
//! specification's own abbreviations, so each type names its section and is not documented again.
//! The layouts are those of a little-endian machine.
#![allow(missing_docs, reason = "fields are named and defined by the specification")]

#[cfg(target_endian = "big")]
compile_error!("NVMe structures are laid out for a little-endian machine");

/// Declares a number with named values that also holds every value without a name.
macro_rules! open_enum {
    ($(#[$meta:meta])* $name:ident($repr:ty) { $($variant:ident = $value:expr,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
        #[derive(zerocopy::KnownLayout)]
        #[repr(transparent)]
        pub struct $name(pub $repr);

        impl $name {
            $(pub const $variant: Self = Self($value);)*
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match *self {
                    $(Self::$variant => write!(f, "{} ({:#x})", stringify!($variant), self.0),)*
                    _ => write!(f, "{:#x}", self.0),
                }
            }
        }
    };
}

/// Declares a structure that crosses the interface as bytes, and checks its size.
macro_rules! wire_struct {
    ($(#[$meta:meta])* $name:ident[$size:expr] {
        $($(#[$field_meta:meta])* $vis:vis $field:ident: $ty:ty,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
        #[derive(zerocopy::KnownLayout)]
        #[repr(C)]
        pub struct $name {
            $($(#[$field_meta])* $vis $field: $ty,)*
        }

        impl Default for $name {
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }

        const _: () = assert!(size_of::<$name>() == $size);
    };
}

pub mod admin;
mod command;
pub mod fabrics;
pub mod features;
pub mod identify;
pub mod io;
pub mod logs;
pub mod ordering;
pub mod predictable;
pub mod registers;
mod status;
pub mod tcp;

pub use command::{
    ALL_NAMESPACES, Command, CommandFlags, Completion, CompletionStatus, SglDescriptor, SglKind,
};
pub use status::Status;

/// The memory page size that PRP entries count in (CC.MPS = 0).
pub const MEMORY_PAGE: usize = 4096;
