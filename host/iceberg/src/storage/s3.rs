//! An S3 client's settings, from Iceberg's properties.

use iceberg::io::{
    CLIENT_REGION, S3_ACCESS_KEY_ID, S3_ALLOW_ANONYMOUS, S3_ASSUME_ROLE_ARN, S3_ASSUME_ROLE_EXTERNAL_ID,
    S3_ASSUME_ROLE_SESSION_NAME, S3_DISABLE_CONFIG_LOAD, S3_DISABLE_EC2_METADATA, S3_ENDPOINT,
    S3_PATH_STYLE_ACCESS, S3_REGION, S3_SECRET_ACCESS_KEY, S3_SESSION_TOKEN, S3_SSE_KEY, S3_SSE_MD5,
    S3_SSE_TYPE,
};
use opendal::services::S3Config;
use opendal::{Error, ErrorKind};

use super::Properties;

pub(super) fn config(properties: &Properties, bucket: &str) -> opendal::Result<S3Config> {
    let text = |name: &str| properties.get(name).cloned();
    let flag = |name: &str| text(name).map(|flag| ["true", "t", "1", "on"].contains(&&*flag.to_lowercase()));
    let mut config = S3Config::default();
    config.bucket = bucket.into();
    config.endpoint = text(S3_ENDPOINT);
    config.region = text(CLIENT_REGION).or(text(S3_REGION));
    // S3's look-alikes expect paths, and some region.
    let is_look_alike = config.endpoint.is_some();
    config.enable_virtual_host_style = !flag(S3_PATH_STYLE_ACCESS).unwrap_or(is_look_alike);
    if is_look_alike && config.region.is_none() {
        let in_environment =
            ["AWS_REGION", "AWS_DEFAULT_REGION"].iter().find_map(|name| std::env::var(name).ok());
        config.region = Some(in_environment.unwrap_or_else(|| "us-east-1".into()));
    }

    config.access_key_id = text(S3_ACCESS_KEY_ID);
    config.secret_access_key = text(S3_SECRET_ACCESS_KEY);
    config.session_token = text(S3_SESSION_TOKEN);
    config.role_arn = text(S3_ASSUME_ROLE_ARN);
    config.external_id = text(S3_ASSUME_ROLE_EXTERNAL_ID);
    config.role_session_name = text(S3_ASSUME_ROLE_SESSION_NAME);
    config.skip_signature = flag(S3_ALLOW_ANONYMOUS).unwrap_or(false);
    config.disable_ec2_metadata = flag(S3_DISABLE_EC2_METADATA).unwrap_or(false);
    config.disable_config_load = flag(S3_DISABLE_CONFIG_LOAD).unwrap_or(false);

    match text(S3_SSE_TYPE).map(|kind| kind.to_lowercase()).as_deref() {
        None | Some("none") => {}
        Some("s3") => config.server_side_encryption = Some("AES256".into()),
        Some("kms") => {
            config.server_side_encryption = Some("aws:kms".into());
            config.server_side_encryption_aws_kms_key_id = text(S3_SSE_KEY);
        }
        Some("custom") => {
            config.server_side_encryption_customer_algorithm = Some("AES256".into());
            config.server_side_encryption_customer_key = text(S3_SSE_KEY);
            config.server_side_encryption_customer_key_md5 = text(S3_SSE_MD5);
        }
        Some(_) => {
            let message = format!("`{S3_SSE_TYPE}` must be none, s3, kms or custom");
            return Err(Error::new(ErrorKind::ConfigInvalid, message));
        }
    }
    Ok(config)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(properties: &[(&str, &str)]) -> opendal::Result<S3Config> {
        config(&properties.iter().map(|&(name, value)| (name.into(), value.into())).collect(), "lake")
    }

    #[test]
    fn only_another_server_than_aws_gets_paths_by_default() {
        let endpoint = ("s3.endpoint", "http://127.0.0.1:1");
        let cases = [&[][..], &[endpoint], &[endpoint, ("s3.path-style-access", "false")]];
        assert_eq!(cases.map(|case| with(case).unwrap().enable_virtual_host_style), [true, false, true]);
    }

    #[test]
    fn a_key_goes_with_its_kind_of_encryption() {
        let of_kind = |kind| with(&[("s3.sse.type", kind), ("s3.sse.key", "k")]);
        assert_eq!(of_kind("KMS").unwrap().server_side_encryption_aws_kms_key_id.unwrap(), "k");
        assert_eq!(of_kind("custom").unwrap().server_side_encryption_customer_key.unwrap(), "k");
        assert!(of_kind("aes").is_err());
    }
}
