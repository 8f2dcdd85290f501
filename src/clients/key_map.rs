//! A map from a database and a key, for the few keys that clients watch or wait for.

use foldhash::HashMap;

pub(super) struct KeyMap<T>(HashMap<usize, HashMap<Box<[u8]>, T>>);

impl<T> Default for KeyMap<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T: Default> KeyMap<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.values().map(HashMap::len).sum()
    }

    pub fn get(&self, database: usize, key: &[u8]) -> Option<&T> {
        self.0.get(&database)?.get(key)
    }

    pub fn get_mut(&mut self, database: usize, key: &[u8]) -> Option<&mut T> {
        self.0.get_mut(&database)?.get_mut(key)
    }

    pub fn get_or_default(&mut self, database: usize, key: &[u8]) -> &mut T {
        self.0.entry(database).or_default().entry(key.into()).or_default()
    }

    /// Applies `change` to the key's value, and removes the key if that returns true.
    pub fn remove_if(&mut self, database: usize, key: &[u8], change: impl FnOnce(&mut T) -> bool) {
        if let Some(keys) = self.0.get_mut(&database)
            && keys.get_mut(key).is_some_and(change)
        {
            keys.remove(key);
            if keys.is_empty() {
                self.0.remove(&database);
            }
        }
    }

    pub fn keys_in(&self, database: usize) -> Vec<Box<[u8]>> {
        self.0.get(&database).into_iter().flat_map(HashMap::keys).cloned().collect()
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.values().flat_map(HashMap::values)
    }
}
