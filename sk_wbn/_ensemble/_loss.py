"""The members' weighted cross-entropy, and its gradient."""

from torch import Tensor, nn

from sk_wbn.nn._functional import weighted_loss


class MemberCrossEntropy(nn.Module):
    """The cross-entropy of logits (members, classes, rows) against labels (rows,)."""

    def __init__(self, scale: float = 1.0) -> None:
        super().__init__()
        self.scale = scale

    def forward(self, logits: Tensor, y: Tensor) -> Tensor:
        """Return the losses, of shape (members, 1, rows)."""
        return -logits.log_softmax(1).gather(1, y.expand(len(logits), 1, -1))

    def loss_and_gradient(self, logits: Tensor, y: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """Return the members' summed weighted losses, and the gradient of the logits."""
        share = share if self.scale == 1 else share * self.scale
        labels = y.expand(share.shape)
        log_proba = logits.log_softmax(1)
        loss = weighted_loss(-log_proba.gather(1, labels), share)
        return loss, log_proba.exp_().mul_(share).scatter_add_(1, labels, -share)
