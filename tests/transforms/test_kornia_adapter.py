import kornia.augmentation as K
import pytest
import torch

from hazegen import transforms as T
from support import clear_scene

BATCH = clear_scene()[:, :24, :24].repeat(32, 1, 1, 1)
each = pytest.mark.parametrize("degradation", [T.RandomHaze(), T.RandomSpeckle(looks=(1, 4))])


@each
def test_p_is_per_item_and_params_replay_it(degradation):
    augment = K.AugmentationSequential(T.KorniaAugmentation(degradation, p=0.5))
    first, params = augment(BATCH), augment._params
    assert 6 < (first != BATCH).flatten(1).any(1).sum() < 26
    assert not torch.equal(augment(BATCH), first)
    assert torch.equal(augment(BATCH, params=params), first)


@each
@pytest.mark.parametrize("same", [False, True])
def test_same_on_batch_shares_the_draw(degradation, same):
    result = K.AugmentationSequential(T.KorniaAugmentation(degradation), same_on_batch=same)(BATCH)
    assert torch.equal(result[0], result[1]) == same
    assert not torch.equal(result[0], BATCH[0])


def test_masks_are_spared_but_a_clean_target_is_not():
    augment = K.AugmentationSequential(
        T.KorniaAugmentation(T.RandomHaze()), data_keys=["input", "input", "mask"]
    )
    mask = (BATCH[:, :1] > 0.2).float()
    hazy, target, mask_after = augment(BATCH, BATCH, mask)
    assert torch.equal(mask_after, mask)
    assert torch.equal(target, hazy) and not torch.equal(target, BATCH)
