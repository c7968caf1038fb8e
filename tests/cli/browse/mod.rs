//! Browsing, recovery, configuration and scheduled runs.
