from tests.support.kernels import device_fixture

device = device_fixture()
