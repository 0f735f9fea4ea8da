//! A value that may still be in the file.

use std::sync::{Arc, OnceLock};

use crate::Result;

/// A value that is read on first use. Clones share it, and its reading, until one of them is changed.
pub(crate) struct Lazy<T>(Arc<Shared<T>>);

struct Shared<T> {
    value: OnceLock<T>,
    /// `None` only if the value was there from the start.
    read: Option<Box<dyn Fn() -> Result<T> + Send + Sync>>,
}

impl<T> Clone for Lazy<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Clone + Default> Default for Lazy<T> {
    fn default() -> Self {
        Self::ready(T::default())
    }
}

impl<T: Clone> Lazy<T> {
    fn ready(value: T) -> Self {
        Self(Arc::new(Shared { value: value.into(), read: None }))
    }

    /// A value that `read` takes from the last commit. Whoever changes it there must call [`get`](Self::get) first.
    pub(crate) fn stored(read: impl Fn() -> Result<T> + Send + Sync + 'static) -> Self {
        Self(Arc::new(Shared { value: OnceLock::new(), read: Some(Box::new(read)) }))
    }

    #[inline]
    pub(crate) fn get(&self) -> Result<&T> {
        self.0.value.get().map_or_else(|| self.read(), Ok)
    }

    pub(crate) fn get_mut(&mut self) -> Result<&mut T> {
        let value = self.get()?;
        if Arc::strong_count(&self.0) > 1 {
            *self = Self::ready(value.clone());
        }
        Ok(Arc::get_mut(&mut self.0).and_then(|shared| shared.value.get_mut()).expect("it is read and unshared"))
    }

    /// Whether neither was changed since one was cloned from the other.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    #[cold]
    fn read(&self) -> Result<&T> {
        let read = self.0.read.as_ref().expect("a value that isn't there can be read")();
        // If a commit overtook this reading, the committer has set the value, and what was read here doesn't count.
        match read {
            Ok(value) => Ok(self.0.value.get_or_init(|| value)),
            Err(error) => self.0.value.get().ok_or(error),
        }
    }
}
