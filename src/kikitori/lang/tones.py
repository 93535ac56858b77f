"""Which phones differ only in stress or tone."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from kikitori.base.arrays import Array
from kikitori.lang.segments import STRESS_MARKS, TONE_LETTERS, without_tone

_TONE_ALONE = re.compile(
    f"[{TONE_LETTERS}\u0300-\u0302\u0304\u030c\u0e48-\u0e4b\u0ec8-\u0ecb]+|[¹²³⁴⁵]+|[tT_]?[1-9]{{1,3}}"
)


def phone_families(phones: Sequence[str]) -> Array:
    """Phones that differ only in stress or tone share a family, and so a tree.

    Several final digits are a tone only if they are all on Chao's scale; otherwise they number the phones.
    """
    contours = all(re.fullmatch("[1-5]{2,3}", digits) for phone in phones for digits in re.findall(r"\d\d+$", phone))
    digits = rf"(?<=\D)\d{{1,{3 if contours else 1}}}$"
    families: dict[str, int] = {}
    bases = (without_tone(re.sub(digits, "", phone)) or phone for phone in phones)
    return np.array([families.setdefault(base, len(families)) for base in bases])


def tonal_phones(phones: Sequence[str]) -> list[str]:
    """Those that differ from another in tone or are a tone, if there are enough to make a system of tones.

    Digits 0, 1 and 2 alone are CMUdict's stress, and one digit alone marks variants, as in eSpeak's I2. Accents for
    stress or length cannot be told from tones.
    """
    phones = [phone for phone in phones if phone[0] not in STRESS_MARKS]
    families = phone_families(phones).tolist()
    shared = {family for family, count in Counter(families).items() if count > 1}
    varied = [phone for phone, family in zip(phones, families, strict=True) if family in shared]
    digits = {digit for phone in varied for digit in re.findall(r"\d+$", phone)}
    is_stress = len(digits) == 1 or ("0" in digits and digits <= {"0", "1", "2"})
    alone = [phone for phone in phones if _TONE_ALONE.fullmatch(phone)]
    return varied * (len(shared) > 1 and not is_stress) + alone * (1 < len(alone) < 10)
