//! restic's encryption: AES-256 in counter mode, with Poly1305-AES as the seal, and scrypt for passwords.

use aws_lc_rs::cipher::{
    AES_128, AES_256, DecryptingKey, DecryptionContext, EncryptingKey, UnboundCipherKey,
};
use base64::Engine;
use poly1305::Poly1305;
use poly1305::universal_hash::KeyInit;
use serde::Deserialize;
use zeroize::Zeroizing;

const NONCE_LEN: usize = 16;
const TAG_LEN: usize = 16;
/// How much longer a sealed message is than the plain one.
pub const OVERHEAD: usize = NONCE_LEN + TAG_LEN;

/// A key file is not sealed, so it could ask for any amount of work. These are 16 times the memory
/// that restic allows itself, and some minutes.
const MAX_SCRYPT_MEMORY: u64 = 1 << 30;
const MAX_SCRYPT_WORK: u64 = 1 << 28;

pub struct ResticKey {
    cipher: DecryptingKey,
    /// Turns a nonce into the second half of the Poly1305 key, whose first half is `multiplier`.
    nonce_cipher: EncryptingKey,
    multiplier: Zeroizing<[u8; 16]>,
}

impl ResticKey {
    fn new(encrypt: &[u8], mac_k: &[u8], mac_r: &[u8]) -> Option<Self> {
        if encrypt.len() != 32 || mac_k.len() != 16 {
            return None;
        }
        Some(Self {
            cipher: DecryptingKey::ctr(UnboundCipherKey::new(&AES_256, encrypt).ok()?).ok()?,
            nonce_cipher: EncryptingKey::ecb(UnboundCipherKey::new(&AES_128, mac_k).ok()?).ok()?,
            multiplier: Zeroizing::new(mac_r.try_into().ok()?),
        })
    }

    /// Decrypts in place. `None` if the seal does not hold.
    pub fn unseal<'a>(&self, sealed: &'a mut [u8]) -> Option<&'a [u8]> {
        let (nonce, rest) = sealed.split_first_chunk_mut::<NONCE_LEN>()?;
        let (body, tag) = rest.split_last_chunk_mut::<TAG_LEN>()?;
        let mut mac_key = Zeroizing::new([0; 32]);
        mac_key[..16].copy_from_slice(&*self.multiplier);
        mac_key[16..].copy_from_slice(nonce);
        self.nonce_cipher.encrypt(&mut mac_key[16..]).ok()?;
        let expected = Poly1305::new_from_slice(&*mac_key).ok()?.compute_unpadded(body);
        aws_lc_rs::constant_time::verify_slices_are_equal(&expected, tag).ok()?;
        Some(self.cipher.decrypt(body, DecryptionContext::Iv128((*nonce).into())).ok()?)
    }
}

#[derive(Deserialize)]
struct StoredKeyFile {
    kdf: String,
    #[serde(rename = "N")]
    cost: u64,
    r: u32,
    p: u32,
    salt: String,
    data: String,
}

#[derive(Deserialize)]
struct StoredMasterKey {
    mac: StoredMacKey,
    encrypt: String,
}

#[derive(Deserialize)]
struct StoredMacKey {
    k: String,
    r: String,
}

/// The repository's key, sealed with one password.
pub struct KeyFile {
    params: scrypt::Params,
    salt: Vec<u8>,
    sealed: Vec<u8>,
}

impl KeyFile {
    pub fn parse(json: &[u8]) -> Option<Self> {
        let StoredKeyFile { kdf, cost, r, p, salt, data } = serde_json::from_slice(json).ok()?;
        let blocks = cost.checked_mul(r.into())?;
        let memory = cost.checked_add(p.into())?.checked_mul(u64::from(r) * 128)?;
        let is_bearable = memory <= MAX_SCRYPT_MEMORY && blocks.checked_mul(p.into())? <= MAX_SCRYPT_WORK;
        if kdf != "scrypt" || cost < 2 || !cost.is_power_of_two() || !is_bearable {
            return None;
        }
        let params = scrypt::Params::new(cost.ilog2() as u8, r, p).ok()?;
        Some(Self { params, salt: from_base64(&salt)?, sealed: from_base64(&data)? })
    }

    /// `None` if the password is another.
    pub fn open(self, password: &[u8]) -> Option<ResticKey> {
        let mut derived = Zeroizing::new([0; 64]);
        scrypt::scrypt(password, &self.salt, &self.params, &mut *derived).ok()?;
        let mut sealed = Zeroizing::new(self.sealed);
        let json = ResticKey::new(&derived[..32], &derived[32..48], &derived[48..])?.unseal(&mut sealed)?;
        let master: StoredMasterKey = serde_json::from_slice(json).ok()?;
        let decode = |text: String| from_base64(&Zeroizing::new(text)).map(Zeroizing::new);
        ResticKey::new(&decode(master.encrypt)?, &decode(master.mac.k)?, &decode(master.mac.r)?)
    }
}

pub(super) fn from_base64(text: &str) -> Option<Vec<u8>> {
    base64::engine::general_purpose::STANDARD.decode(text).ok()
}
