//! Values to bytes, and back.

use std::borrow::Cow;

use super::Result;

/// A type that can be stored.
pub trait ToValue {
    /// The bytes to store.
    fn to_value(&self) -> Result<Cow<'_, [u8]>>;
}

/// A type that can be read.
pub trait FromValue: Sized {
    /// None if the bytes are no such value, which then counts as a miss.
    fn from_value(bytes: Vec<u8>) -> Option<Self>;
}

impl<T: ToValue + ?Sized> ToValue for &T {
    fn to_value(&self) -> Result<Cow<'_, [u8]>> {
        (**self).to_value()
    }
}

impl<const N: usize> ToValue for [u8; N] {
    fn to_value(&self) -> Result<Cow<'_, [u8]>> {
        Ok(Cow::Borrowed(self))
    }
}

macro_rules! stored_as_they_are {
    ($($type:ty),*) => {$(
        impl ToValue for $type {
            fn to_value(&self) -> Result<Cow<'_, [u8]>> {
                Ok(Cow::Borrowed(self.as_ref()))
            }
        }
    )*};
}
stored_as_they_are!([u8], Vec<u8>, str, String);

impl FromValue for Vec<u8> {
    fn from_value(bytes: Vec<u8>) -> Option<Self> {
        Some(bytes)
    }
}

impl FromValue for String {
    fn from_value(bytes: Vec<u8>) -> Option<Self> {
        String::from_utf8(bytes).ok()
    }
}

macro_rules! stored_in_decimal {
    ($($type:ty),*) => {$(
        impl ToValue for $type {
            fn to_value(&self) -> Result<Cow<'_, [u8]>> {
                Ok(self.to_string().into_bytes().into())
            }
        }

        impl FromValue for $type {
            fn from_value(bytes: Vec<u8>) -> Option<Self> {
                // memcached pads a number that a decrement made shorter.
                std::str::from_utf8(&bytes).ok()?.trim_end_matches(' ').parse().ok()
            }
        }
    )*};
}
stored_in_decimal!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64);

/// As `1` or `0`.
impl ToValue for bool {
    fn to_value(&self) -> Result<Cow<'_, [u8]>> {
        Ok(Cow::Borrowed(if *self { b"1" } else { b"0" }))
    }
}

/// From `1` or `0`, or from `true` or `false` in any case.
impl FromValue for bool {
    fn from_value(bytes: Vec<u8>) -> Option<Self> {
        match &bytes.to_ascii_lowercase()[..] {
            b"1" | b"true" => Some(true),
            b"0" | b"false" => Some(false),
            _ => None,
        }
    }
}

/// Any serde type, stored as JSON.
///
/// ```
/// use ebbcache::client::{Client, Json, Local};
///
/// let cache = Client::new(Local::new(8 << 20)?);
/// cache.set("primes", Json([2, 3, 5]))?;
/// assert_eq!(cache.get("primes")?, Some(Json(vec![2, 3, 5])));
/// assert_eq!(cache.get::<Json<String>>("primes")?, None);
/// # Ok::<(), ebbcache::client::Error>(())
/// ```
#[cfg(feature = "serde")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Json<T>(pub T);

#[cfg(feature = "serde")]
impl<T: serde::Serialize> ToValue for Json<T> {
    fn to_value(&self) -> Result<Cow<'_, [u8]>> {
        let invalid = |error| super::Error::Invalid(format!("cannot encode the value: {error}"));
        serde_json::to_vec(&self.0).map(Cow::Owned).map_err(invalid)
    }
}

#[cfg(feature = "serde")]
impl<T: serde::de::DeserializeOwned> FromValue for Json<T> {
    fn from_value(bytes: Vec<u8>) -> Option<Self> {
        serde_json::from_slice(&bytes).ok().map(Json)
    }
}
