//! A thread-safe cache that drops the least recently used values beyond a size in bytes.

use lru::LruCache;
use parking_lot::Mutex;
use std::{hash::Hash, sync::Arc};

pub struct Cache<K, V> {
    state: Mutex<CacheState<K, V>>,
    capacity: usize,
}

struct CacheState<K, V> {
    values: LruCache<K, CachedValue<V>>,
    used: usize,
}

struct CachedValue<V> {
    value: Arc<V>,
    size: usize,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { state: Mutex::new(CacheState { values: LruCache::unbounded(), used: 0 }), capacity }
    }

    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.state.lock().values.get(key).map(|cached| cached.value.clone())
    }

    /// Keeps `value`, which weighs `size` bytes. The newest value stays whatever it weighs.
    pub fn insert(&self, key: K, value: V, size: usize) -> Arc<V> {
        let value = Arc::new(value);
        let mut state = self.state.lock();
        state.used += size;
        if let Some(replaced) = state.values.put(key, CachedValue { value: value.clone(), size }) {
            state.used -= replaced.size;
        }
        while state.used > self.capacity
            && state.values.len() > 1
            && let Some((_, oldest)) = state.values.pop_lru()
        {
            state.used -= oldest.size;
        }
        value
    }
}
