"""Keep what was trained on private data out of a Hub bucket that anyone can read."""

from huggingface_hub import HfApi

from hf_muloco.network import START_ATTEMPTS, describe_failure, http_status, with_retries
from hf_muloco.open_run.storage.credentials import HUB_PREFIX
from hf_muloco.open_run.storage.errors import StoreError


def require_private(address: str) -> None:
    """Only the Hub makes a new bucket public, so the other clouds are not asked."""
    if not address.startswith(HUB_PREFIX):
        return
    bucket = "/".join(address.removeprefix(HUB_PREFIX).split("/")[:2])
    try:
        # Without a token, the Hub shows what a stranger would see.
        info = with_retries(lambda: HfApi().bucket_info(bucket, token=False), f"Asking about {bucket}", START_ATTEMPTS)
    except Exception as error:
        if http_status(error) in (401, 403, 404):
            return
        reason = describe_failure(error).rstrip(".")
        raise StoreError(
            f"own_data needs a private bucket, and the Hub does not say if {bucket} is: {reason}."
        ) from None
    if not info.private:
        raise StoreError(
            f"The bucket {bucket} is public, and training data can be recovered from what a site with own_data writes "
            "there. Make it private in its settings on the Hub."
        )
