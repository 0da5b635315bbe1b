"""A stand-in for the Hub's S3 gateway, as strict as its documentation."""

from tests.open_run import fake_s3

KEY, SECRET = "HFAKtest41", "gateway-secret-77"
UNKNOWN_HEADERS = ("x-amz-meta", "x-amz-trailer", "x-amz-tagging", "x-amz-server-side", "x-amz-request-payer")


class Handler(fake_s3.Handler):
    bucket = "/lab/run1"

    def serve(self):
        signed = self.headers.get("Authorization", "")
        if self.path.startswith("/cdn"):
            return super().serve()
        if self.key_id != KEY or "/us-east-1/s3/" not in signed or "x-amz-security-token" in self.headers:
            return self.reply(403, f"<Error><Code>InvalidAccessKeyId</Code><Got>{signed}</Got></Error>".encode())
        if any(name.lower().startswith(UNKNOWN_HEADERS) for name in self.headers):
            return self.reply(501)
        if not self.path.startswith(self.bucket) or self.command == "POST":
            return self.refuse(404, "NoSuchBucket")
        if self.command == "GET" and self.key in self.server.objects:
            return self.reply(302, Location=f"/cdn{self.path}")
        return super().serve()


class Gateway(fake_s3.FakeS3):
    handler = Handler
