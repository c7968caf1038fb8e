//! Stands in for S3, SFTP and rclone in a build without the feature `remote`.
//!
//! Their locations are still recognised, so that none is taken for a folder.

use super::Options;
use crate::base::{Feature, Result};
use crate::storage::Storage;
use std::sync::Arc;

type Opened = Result<Arc<dyn Storage>>;

pub mod rclone {
    use super::{Feature, Opened, Options};

    pub const PREFIX: &str = "rclone:";

    pub fn open(_location: &str, _command: Vec<String>, _options: Options) -> Opened {
        Err(Feature::Remote.missing_for("storage through rclone"))
    }
}

pub mod s3 {
    use super::{Feature, Opened, Options};

    pub struct S3Settings {
        pub variables: std::collections::BTreeMap<String, String>,
        pub instance_credentials: bool,
    }

    pub fn open(_location: &str, _settings: &S3Settings, _options: Options) -> Opened {
        Err(Feature::Remote.missing_for("storage on S3"))
    }
}

pub mod sftp {
    use super::{Feature, Opened, Options};

    pub fn open(_location: &str, _command: Vec<String>, _options: Options) -> Opened {
        Err(Feature::Remote.missing_for("storage on SFTP"))
    }
}
