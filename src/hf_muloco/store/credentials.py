"""Where each kind of bucket is, and where its keys come from. Each provider reads only its own settings."""

import configparser
import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from hf_muloco.errors import AccessError, StoreError

HUB_PREFIX, HUB_GATEWAY, HUB_KEY_PREFIX = "hf://buckets/", "https://s3.hf.co", "HFAK"
# Asking the cloud's metadata service hangs on a machine that has none, and may give an identity that is not wanted.
USE_INSTANCE = "HF_MULOCO_INSTANCE_CREDENTIALS"
METADATA_HOSTS = re.compile(r"169\.254\..*|fd00:ec2::.*|metadata(\.google\.internal)?")
# obstore turns to the metadata service when it finds no keys. With this address in its place, no request can be made.
NO_METADATA = "metadata-is-off://none"
# Each is a set of variables that makes an identity which obstore renews by itself.
S3_IDENTITIES = (
    ("WEB_IDENTITY_TOKEN_FILE", "ROLE_ARN"),
    ("CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("CONTAINER_CREDENTIALS_FULL_URI", "CONTAINER_AUTHORIZATION_TOKEN_FILE"),
)
S3_KEY_NAMES = ("access_key_id", "secret_access_key", "session_token")
# A profile with one of these gets its keys from elsewhere, and any that it holds itself are not the ones to use.
NEEDS_BOTOCORE = ("role_arn", "sso_session", "sso_start_url", "credential_process", "login_session")
GCS_KEYS = "GOOGLE_(SERVICE_ACCOUNT(_PATH|_KEY)?|BEARER_TOKEN)"
GCS_SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
AZURE_KEYS = "AZURE_STORAGE_((ACCOUNT|ACCESS|MASTER|SAS)_KEY|(SAS_)?TOKEN)"
AZURE_APPLICATION = ("CLIENT_ID", "(TENANT|AUTHORITY)_ID", "(CLIENT_SECRET|FEDERATED_TOKEN_FILE)")
Keys = Callable[[], dict[str, str]]


@dataclass(frozen=True)
class Connection:
    """What obstore needs to open a bucket."""

    url: str
    settings: dict[str, str | bool] = field(default_factory=dict)
    #: Gives the keys as they are now, renewed if they are about to expire. Raises `OSError` if that fails.
    keys: Keys = dict
    #: obstore reads its settings from the environment too. It must not see the variables that match this.
    hidden: str | None = None
    #: Further authorities to trust, as PEM.
    certificates: str | None = None


def connect(address: str) -> Connection:
    """Reads the environment and the clouds' files as they are now."""
    return {"s3": _s3, "hf": _hub, "gs": _gcs, "az": _azure}[address.partition(":")[0]](address)


def _is_set(pattern: str) -> bool:
    return any(value and re.fullmatch(pattern, name) for name, value in os.environ.items())


def _first_set(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


def _may_ask_metadata() -> bool:
    return os.environ.get(USE_INSTANCE) == "1"


def _require_keys(address: str, found: bool, advice: str) -> None:
    if not found and not _may_ask_metadata():
        raise StoreError(
            f"There are no keys for {address}. {advice}, or {USE_INSTANCE}=1 to use the cloud machine's own identity."
        )


def _refuse_metadata(address: str, asker: str) -> None:
    if not _may_ask_metadata():
        raise StoreError(
            f"The keys for {address} would come from the cloud machine's metadata service, which {asker} asks. Set "
            f"{USE_INSTANCE}=1 to allow that."
        )


def _s3(address: str) -> Connection:
    config, name = _aws_config(), _first_set("AWS_PROFILE", "AWS_DEFAULT_PROFILE") or "default"
    profile = config.get(f"profile {name}", {})
    metadata = (
        _first_set("AWS_METADATA_ENDPOINT", "AWS_EC2_METADATA_SERVICE_ENDPOINT") if _may_ask_metadata() else NO_METADATA
    )
    settings: dict[str, str | bool] = {"metadata_endpoint": metadata} if metadata else {}
    of_service = config.get(f"services {profile.get('services')}", {}).get("s3", "")
    in_files = next(iter(re.findall(r"endpoint_url\s*=\s*(\S+)", of_service)), profile.get("endpoint_url"))
    if endpoint := _first_set("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT") or in_files:
        settings["endpoint"] = endpoint
    if region := _first_set("AWS_REGION", "AWS_DEFAULT_REGION") or profile.get("region"):
        settings["region"] = region
    certificates = _read_certificates(_first_set("AWS_CA_BUNDLE") or profile.get("ca_bundle"))
    given = {key: value for key in S3_KEY_NAMES if (value := os.environ.get(f"AWS_{key.upper()}"))}
    if {"access_key_id", "secret_access_key"} <= given.keys():
        return Connection(address, settings, given.copy, certificates=certificates)
    try:
        keys = _botocore_keys(address, config, name)
    except ImportError:
        keys = _saved_keys(address, profile, name)
    has_identity = any(all(_is_set(f"AWS_{variable}") for variable in names) for names in S3_IDENTITIES)
    advice = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
    _require_keys(address, keys is not None or has_identity, advice)
    # Half a set of keys in the environment must not be mixed with these.
    hidden = "AWS_(ACCESS_KEY_ID|SECRET_ACCESS_KEY|SESSION_TOKEN|TOKEN)"
    return Connection(address, settings, keys or dict, hidden, certificates)


def _read_certificates(path: str | None) -> str | None:
    try:
        # Bundles have comments in any language between their certificates, which are ASCII.
        return Path(path).expanduser().read_text("ascii", "ignore") if path else None
    except OSError as error:
        raise StoreError(f"AWS's CA bundle {path} cannot be read: {error.strerror}.") from None


def _aws_config() -> dict[str, dict[str, str]]:
    """The sections of `aws configure`'s files, which obstore does not read. A profile's is `profile NAME`."""
    sections: dict[str, dict[str, str]] = {}
    for variable, name in (("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")):
        path = Path(os.environ.get(variable) or f"~/.aws/{name}").expanduser()
        parser = configparser.ConfigParser(interpolation=None)
        try:
            parser.read(path, "utf-8-sig")
        except (configparser.Error, UnicodeDecodeError):
            # The parser's own message would quote a line of the file, which may hold a key.
            raise StoreError(f"{path} is not a valid {name} file.") from None
        for section in parser.sections():
            title = f"profile {section}" if name == "credentials" or section == "default" else section
            sections.setdefault(" ".join(title.split()), {}).update(parser[section])
    return sections


def _saved_keys(address: str, profile: Mapping[str, str], name: str) -> Keys | None:
    """Without botocore, only keys that stand in the files can be used."""
    if not profile.keys().isdisjoint(NEEDS_BOTOCORE):
        raise StoreError(
            f"The AWS profile {name!r}, for {address}, needs this package's extra `aws`: pip install boto3"
        )
    saved = {key: value for key in S3_KEY_NAMES if (value := profile.get(f"aws_{key}"))}
    is_outranked = _is_set("AWS_WEB_IDENTITY_TOKEN_FILE")
    return saved.copy if {"access_key_id", "secret_access_key"} <= saved.keys() and not is_outranked else None


def _botocore_keys(address: str, config: Mapping[str, Mapping[str, str]], name: str) -> Keys | None:
    """From AWS's own chain of providers, without the metadata service. If that is allowed, obstore asks it."""
    from botocore import exceptions
    from botocore.config import Config
    from botocore.session import Session

    source = name
    for _ in config:
        profile = config.get(f"profile {source}", {})
        if profile.get("credential_source", "").lower() == "ec2instancemetadata":
            _refuse_metadata(address, f"the AWS profile {source!r}")
        source = profile.get("source_profile", source)
    session = Session()
    # The mode `auto` would ask the metadata service for the region.
    session.set_config_variable("defaults_mode", "legacy")
    session.set_default_client_config(Config(connect_timeout=10, read_timeout=30, retries={"total_max_attempts": 1}))

    def translated(error: Exception) -> OSError:
        status = (getattr(error, "response", None) or {}).get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        may_pass = status >= 500 or status == 429 or "Throttling" in str(error)
        may_pass |= isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError)
        return (OSError if may_pass else AccessError)(f"AWS gives no keys for the profile {name!r}: {error}")

    try:
        session.get_component("credential_provider").remove("iam-role")
        credentials = session.get_credentials()
    except exceptions.ConfigParseError:
        # It stumbles over a byte order mark, which Windows editors write.
        return _saved_keys(address, config.get(f"profile {name}", {}), name)
    except Exception as error:
        raise translated(error) from None

    def current() -> dict[str, str]:
        try:
            now = credentials.get_frozen_credentials()
        except Exception as error:
            raise translated(error) from None
        values = (now.access_key, now.secret_key, now.token)
        return {key: value for key, value in zip(S3_KEY_NAMES, values, strict=True) if value}

    return None if credentials is None else current


def _hub(address: str) -> Connection:
    namespace, _, bucket = address.removeprefix(HUB_PREFIX).partition("/")
    if not bucket:
        raise StoreError(f"{address} names no bucket. Write it as {HUB_PREFIX}OWNER/BUCKET, or with a folder after it.")
    # The Hub's keys may stand in AWS's variables, for other S3 tools. An AWS account's own must not go to the Hub.
    is_under_aws = os.environ.get("AWS_ACCESS_KEY_ID", "").startswith(HUB_KEY_PREFIX) and not _is_set("HF_S3_.*KEY.*")
    keys = {key: os.environ.get(f"{'AWS' if is_under_aws else 'HF_S3'}_{key.upper()}", "") for key in S3_KEY_NAMES[:2]}
    if not all(keys.values()):
        raise StoreError(
            f"There are no keys for {address}. Choose 'Generate S3 credentials' in the menu of a write token at "
            "https://huggingface.co/settings/tokens, and set HF_S3_ACCESS_KEY_ID and HF_S3_SECRET_ACCESS_KEY."
        )
    settings: dict[str, str | bool] = {
        "endpoint": f"{(os.environ.get('HF_S3_ENDPOINT') or HUB_GATEWAY).rstrip('/')}/{namespace}",
        "region": "us-east-1",
        "virtual_hosted_style_request": False,
        "disable_bulk_delete": True,
    }
    return Connection(f"s3://{bucket}", settings, keys.copy, "AWS_.*")


def _gcs(address: str) -> Connection:
    settings: dict[str, str | bool] = {"base_url": url} if (url := os.environ.get("GOOGLE_BASE_URL")) else {}
    if _is_set(GCS_KEYS):
        return Connection(address, settings)
    home = os.environ.get("CLOUDSDK_CONFIG") or Path(os.environ.get("APPDATA") or Path.home() / ".config", "gcloud")
    named = os.environ.get("GOOGLE_APPLICATION_CREDENTIALS")
    path = Path(named or Path(home, "application_default_credentials.json"))
    if not named and not path.is_file():
        _require_keys(address, False, "Set GOOGLE_APPLICATION_CREDENTIALS to a key file")
        return Connection(address, settings)
    try:
        info = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        raise StoreError(f"{path} is not a readable file of Google credentials.") from None
    if info.get("type") in ("service_account", "authorized_user"):
        return Connection(address, settings | {"application_credentials": str(path)})
    return Connection(address, settings, _google_auth_keys(address, path, info), "GOOGLE_APPLICATION_CREDENTIALS")


def _google_auth_keys(address: str, path: Path, info: dict) -> Keys:
    """For federated and impersonated accounts, which obstore does not know."""
    try:
        from google.auth import aws, exceptions, external_account_authorized_user, identity_pool, pluggable
        from google.auth.impersonated_credentials import Credentials as Impersonated
        from google.auth.transport.requests import Request
    except ImportError:
        raise StoreError(f"{path}, for {address}, needs this package's extra `gcs`: pip install google-auth") from None

    def request(url: str, *positional: object, **keywords: object) -> object:
        # A federated account may take its first token from the machine's identity in another cloud.
        if METADATA_HOSTS.fullmatch(urlsplit(url).hostname or ""):
            _refuse_metadata(address, str(path))
        return send(url, *positional, **keywords)

    send, source = Request(), info.get("credential_source") or {}
    federated = aws if "environment_id" in source else pluggable if "executable" in source else identity_pool
    # Not through `google.auth.default`, which probes the metadata service and looks up a project.
    loaders: dict[str, Callable] = {
        "external_account": lambda: federated.Credentials.from_info(info, scopes=GCS_SCOPES),
        "external_account_authorized_user": lambda: external_account_authorized_user.Credentials.from_info(info),
        "impersonated_service_account": lambda: Impersonated.from_impersonated_service_account_info(info, GCS_SCOPES),
    }
    try:
        credentials = loaders[info["type"]]()
    except (KeyError, ValueError, TypeError, exceptions.GoogleAuthError):
        raise StoreError(f"{path} does not hold Google credentials of a known kind.") from None

    def current() -> dict[str, str]:
        try:
            if not credentials.valid:
                credentials.refresh(request)
        except exceptions.GoogleAuthError as error:
            may_pass = error.retryable or isinstance(error, exceptions.TransportError)
            raise (OSError if may_pass else AccessError)(f"Google gives no token for {path}: {error}") from None
        return {"bearer_token": credentials.token}

    return current


def _azure(address: str) -> Connection:
    has_application = all(_is_set(f"AZURE_(STORAGE_)?{name}") for name in AZURE_APPLICATION)
    advice = "Set AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY"
    _require_keys(address, _is_set(AZURE_KEYS) or has_application, advice)
    settings: dict[str, str | bool] = {} if _may_ask_metadata() else {"msi_endpoint": NO_METADATA}
    if endpoint := _first_set("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"):
        settings["endpoint"] = endpoint
    return Connection(address, settings)
