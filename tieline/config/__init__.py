"""What `tieline.toml` can hold, and the format number that is read before it."""

from tieline.config.settings import FILE_NAME, CertificateFiles, Config, Settings, is_loopback
