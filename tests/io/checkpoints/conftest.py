from tests.jobs import *  # noqa: F403
