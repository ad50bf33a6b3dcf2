"""What a release returns. Every field is public or has passed through the noise source."""

from torchlocal.results.ratio import Ratio
from torchlocal.results.release import NOT_PRIVATE, Certificate, Release
from torchlocal.results.table import ReleaseTable

__all__ = ["NOT_PRIVATE", "Certificate", "Ratio", "Release", "ReleaseTable"]
