"""Running operators on one process group's data, whatever the other groups are doing."""

import toast


class GroupView:
    """Makes views of single observations in which their group is the whole world.

    Several of TOAST's operators, `SimAtmosphere` and `ScanHealpixMap` among them, communicate
    over the world in `exec`. They would hang when groups hold unequal numbers of observations.
    """

    def __init__(self) -> None:
        self._parent: toast.Comm | None = None
        self._comm: toast.Comm | None = None

    def __call__(self, obs: toast.Observation) -> toast.Data:
        if obs.comm is not self._parent:
            self._parent = obs.comm
            alone = obs.comm.ngroups == 1
            self._comm = obs.comm if alone else toast.Comm(world=obs.comm.comm_group)
        # With a dictionary of its own, so that no pixel distribution outlives its observation.
        view = toast.Data(comm=self._comm, view=True)
        view.obs.append(obs)
        return view
