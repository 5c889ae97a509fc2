import { serve } from './child.ts';
import type { Setting } from './row.ts';
import { ROWS } from './rows.ts';

export type Role = 'millrace' | 'yardstick';

export interface SideRequest {
  readonly row: string;
  readonly role: Role;
  readonly setting: Setting;
}

serve(async ({ row, role, setting }: SideRequest) => ROWS.find(({ name }) => name === row)?.[role]?.(setting));
