//! X.509 version 1 certificates. Java accepts them, and `openssl x509 -req` long made nothing else,
//! so Waltz installations have them; `webpki` refuses to read them.

use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct};
use webpki::RawPublicKeyEntity;
use x509_parser::prelude::{X509Certificate, X509Version, parse_x509_certificate};

pub(super) struct Version1<'a>(X509Certificate<'a>);

impl<'a> Version1<'a> {
    /// `None` for anything else.
    pub fn parse(certificate: &'a CertificateDer<'_>) -> Option<Self> {
        let (rest, parsed) = parse_x509_certificate(certificate).ok()?;
        (rest.is_empty() && parsed.version() == X509Version::V1).then_some(Self(parsed))
    }

    pub fn key(&self) -> SubjectPublicKeyInfoDer<'_> {
        self.0.public_key().raw.into()
    }

    /// It must be in date, and signed by one of `trusted` with no intermediate.
    pub fn check_issuer(
        &self,
        trusted: &[CertificateDer<'_>],
        now: UnixTime,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> Result<(), CertificateError> {
        let (validity, now) = (self.0.validity(), now.as_secs() as i64);
        if now < validity.not_before.timestamp() {
            return Err(CertificateError::NotValidYet);
        }
        if now > validity.not_after.timestamp() {
            return Err(CertificateError::Expired);
        }
        let (body, signature) = (self.0.tbs_certificate.as_ref(), self.0.signature_value.as_ref());
        let mut issuers = trusted.iter().filter_map(|issuer| parse_x509_certificate(issuer).ok());
        let is_signed = issuers.any(|(_, issuer)| {
            issuer.subject().as_raw() == self.0.issuer().as_raw()
                // An authority with limits on names is left to `webpki`, which enforces them.
                && matches!(issuer.name_constraints(), Ok(None))
                && verifies(&issuer.public_key().raw.into(), algorithms.all, body, signature)
        });
        if is_signed { Ok(()) } else { Err(CertificateError::UnknownIssuer) }
    }

    /// Whether its key made a handshake's signature.
    pub fn check_signature(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> Result<(), CertificateError> {
        let mut offered = algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let is_signed =
            offered.any(|(_, algorithms)| verifies(&self.key(), algorithms, message, signed.signature()));
        if is_signed { Ok(()) } else { Err(CertificateError::BadSignature) }
    }
}

fn verifies(
    key: &SubjectPublicKeyInfoDer<'_>,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    RawPublicKeyEntity::try_from(key).is_ok_and(|key| {
        algorithms.iter().any(|&algorithm| key.verify_signature(algorithm, message, signature).is_ok())
    })
}
